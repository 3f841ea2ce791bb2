"""`report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mtl_search.cli import options


def report(
    folder: options.Folder,
    output: Annotated[Path | None, Option(metavar="FILE", help="Default: DIR/report.html.")] = None,
) -> None:
    """Write the results and the paper's figures as one HTML file that works offline."""
    from mtl_search.report.page.document import write_report
    from mtl_search.store.folder import SearchFolder

    search = SearchFolder(folder)
    file = output.expanduser() if output else search.shown / "report.html"
    write_report(search, file)
    print(file)
