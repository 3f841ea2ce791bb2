"""The paper's table, as text, CSV, Markdown and LaTeX."""
