"""The table in GitHub's Markdown."""

import html
import re

from mtl_search.analysis.results import TimedResults
from mtl_search.core.words import printable
from mtl_search.report import wording
from mtl_search.report.tables.layout import Cell, Grid, lay_out, rows_of


def as_markdown(results: TimedResults) -> str:
    grids, _ = lay_out(results, lambda grid: True)
    remarks = [*wording.caveats(results), *(f"Warning: {warning}" for warning in wording.warnings(results))]
    parts = [
        *(f"**Warning:** {_escape(alert)}" for alert in wording.alerts(results)),
        f"Results of {_escape(wording.title(results))}.",
        *map(_table, grids),
        _escape(wording.conclusion(results)),
        "\n".join(f"- {_escape(remark)}" for remark in remarks),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _table(grid: Grid) -> str:
    lines = [
        [_escape(f"{column.group} {column.name}".strip()) for column in grid],
        ["---:" if column.is_numeric else ":---" for column in grid],
        *([_cell(cell) for _, cell in row] for row in rows_of(grid)),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(cell: Cell) -> str:
    return f"**{_escape(cell.text)}**" if cell.is_best else _escape(cell.text)


def _escape(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", html.escape(printable(text), quote=False))
