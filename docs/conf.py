"""The docs site. `make docs` builds it."""

from importlib.metadata import version as installed

project = "mtl-search"
release = installed(project)
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_show_sphinx = html_copy_source = False
nitpicky = True
