"""Shows what `analysis` works out: as text, tables, figures and a page."""
