"""A table of results as HTML."""

from collections.abc import Callable

from mtl_search.report.page.markup import Html, tag
from mtl_search.report.tables.layout import Cell, Column, Grid, groups, rows_of


def table(grid: Grid, method_cell: Callable[[str], Html] | None = None) -> Html:
    """`method_cell` sets a method's name, as with its colour."""

    def content(column: Column, cell: Cell) -> str:
        if method_cell and column.name == "method":
            return method_cell(cell.text)
        return tag("strong", cell.text) if cell.is_best else cell.text

    spans = [
        tag("th", name, colspan=str(span), class_="group" if name else "", style="text-align: center")
        for name, _, span in groups(grid)
    ]
    names = [tag("th", column.name, class_=_alignment(column)) for column in grid]
    head = tag("thead", *(tag("tr", *row) for row in (spans, names) if row))
    rows = (
        tag("tr", *(tag("td", content(column, cell), class_=_alignment(column)) for column, cell in row))
        for row in rows_of(grid)
    )
    return tag("table", head, tag("tbody", *rows))


def _alignment(column: Column) -> str:
    return "number" if column.is_numeric else ""
