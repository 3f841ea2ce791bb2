"""The table for a terminal or a pipe."""

from textwrap import TextWrapper

from rich.cells import cell_len

from mtl_search.analysis.results import TimedResults
from mtl_search.core.words import printable
from mtl_search.report import wording
from mtl_search.report.tables.layout import Grid, groups, lay_out, rows_of

_GAP = "  "


def as_text(results: TimedResults, width: int = 80) -> str:
    grids, notes = lay_out(results, lambda grid: grid_width(grid) <= width)
    winners, *metrics = ("\n".join(_lines(grid)) for grid in grids)
    remarks = [*wording.caveats(results), *(f"warning: {warning}" for warning in wording.warnings(results))]
    parts = [
        *(_wrap(f"warning: {alert}", width, "  ") for alert in wording.alerts(results)),
        _wrap(wording.title(results), width),
        winners,
        "\n".join(_wrap(note, width, "  ") for note in notes),
        *metrics,
        _wrap(wording.legend(results), width),
        "\n".join(_wrap(remark, width, "  ") for remark in remarks),
        _wrap(wording.conclusion(results), width),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def grid_width(grid: Grid) -> int:
    return _spanned(_widths(grid))


def _spanned(widths: list[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _widths(grid: Grid) -> list[int]:
    widths = [max(map(cell_len, (column.name, *(cell.text for cell in column.cells)))) for column in grid]
    for group, start, span in groups(grid):
        widths[start] += max(0, cell_len(group) - _spanned(widths[start : start + span]))
    return widths


def _lines(grid: Grid) -> list[str]:
    widths = _widths(grid)
    headings = []
    for group, start, span in groups(grid):
        room = _spanned(widths[start : start + span]) - cell_len(group)
        headings.append(f"{group} {'-' * (room - 1)}" if group and span > 1 and room else _pad(group, room))
    texts = [[column.name for column in grid], ["-" * width for width in widths]]
    texts += [[cell.text for _, cell in row] for row in rows_of(grid)]
    lines = [headings] if headings else []
    for row in texts:
        cells = zip(grid, row, widths, strict=True)
        lines.append([_pad(text, width - cell_len(text), column.is_numeric) for column, text, width in cells])
    return [_GAP.join(line).rstrip() for line in lines]


def _pad(text: str, room: int, to_the_right: bool = True) -> str:
    return " " * room + text if to_the_right else text + " " * room


def _wrap(text: str, width: int, indent: str = "") -> str:
    """Breaks at spaces alone, so that no number is cut."""
    wrapper = TextWrapper(width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(printable(text))
