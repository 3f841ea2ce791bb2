"""Make one row of names from a header of several rows: groups above the names, and units below them."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice, takewhile

from mtl_search.tabular.files.cells import Format, name_key
from mtl_search.tabular.files.columns import MISSING, MISSING_AMONG_NUMBERS
from mtl_search.tabular.files.layout import Record, is_numeral

_MOST_ROWS = 3
"""Of a header, on each side of its main row."""
_SAMPLE_ROWS = 50
_QUANTITY = re.compile(r"\W*\d")


def join_header(
    above: Sequence[list[str]],
    header: Record,
    body: Iterator[Record],
    expected: Collection[str],
    written: Format,
) -> tuple[Record, Iterator[Record], list[str]]:
    """The names, the records below the whole header, and a note. `above` are the rows just over `header`."""
    if written.verbatim:
        return header, body, []
    place, main = header
    groups = list(takewhile(lambda row: _names_groups(row, main), reversed(above[-_MOST_ROWS:])))[::-1]
    sample = list(islice(body, _SAMPLE_ROWS))
    gaps = {"", *MISSING, *MISSING_AMONG_NUMBERS, *map(str, written.missing)}
    below: list[list[str]] = []
    filled = [row for _, row in sample if any(map(str.strip, row))]
    while filled and len(below) < _MOST_ROWS and _describes_columns(filled, gaps):
        below.append(filled.pop(0))
        del sample[: [row for _, row in sample].index(below[-1]) + 1]
    if not groups and not below:
        return header, chain(sample, body), []

    names = _names(_stacks([*groups, main, *below]), len(groups), set(map(name_key, expected)))
    notes = []
    if groups and list(filter(None, names)) != list(filter(None, map(str.strip, main))):
        notes.append("Completed the columns' names from the rows above them.")
    if below:
        cells = ", ".join(islice(filter(None, map(str.strip, chain(*below))), 5))
        notes.append(f"Took what stands below the names ({cells}) for units or more names, not for data.")
    return (place, names), chain(sample, body), notes


def _names_groups(row: list[str], main: list[str]) -> bool:
    """Not a title, nor a detail such as `Exported:`. Numbers name groups only if the names need them."""
    cells, names = ([cell.strip() for cell in each if cell.strip()] for each in (row, main))
    if len(set(names)) == len(names):
        cells = [cell for cell in cells if not is_numeral(cell)]
    return len(row) >= len(main) and len(cells) > 1 and not cells[0].endswith(":")


def _describes_columns(rows: list[list[str]], gaps: set[str]) -> bool:
    """Whether the first row has words over columns of numbers, and nothing that could be a value."""
    words = quantities = 0
    for position, cell in enumerate(map(str.strip, rows[0])):
        if cell in gaps or cell.lower() in MISSING_AMONG_NUMBERS:
            continue
        column = [row[position].strip() for row in rows[1:] if position < len(row)]
        values = [value for value in column if value not in gaps]
        if cell in values or re.fullmatch(r"[+-]?\d[\d.,]*\0?", cell):
            return False
        if 2 * sum(_QUANTITY.match(value) is not None for value in values) > len(values):
            quantities += _QUANTITY.match(cell) is not None
            words += _QUANTITY.match(cell) is None
    return words > quantities and any(map(str.strip, rows[0][1:]))


def _stacks(rows: list[list[str]]) -> list[list[str]]:
    """Each column's cells, from the top. A merged cell has its text at the left, so that is handed on."""
    stacks: list[list[str]] = []
    for position in range(max(map(len, rows))):
        stack = [row[position].strip().rstrip("\0") if position < len(row) else "" for row in rows]
        for level in range(len(rows)):
            if stacks and not stack[level] and any(stack[level:]) and stack[:level] == stacks[-1][:level]:
                stack[level] = stacks[-1][level]
        stacks.append(stack)
    return stacks


def _names(stacks: list[list[str]], main: int, expected: set[str]) -> list[str]:
    """For each column, the name that the study uses, or else the shortest that no other column shares."""
    depth = len(stacks[0])
    under = [(level, level + 1) for level in range(main + 1, depth)]
    joined = [(top, end) for end in range(main + 1, depth + 1) for top in range(main, -1, -1)]
    over = [(top, end) for end in range(main, 0, -1) for top in range(end)]
    spans = [(main, main + 1), *under, *joined, *over]
    texts = {span: [" ".join(filter(None, stack[slice(*span)])) for stack in stacks] for span in spans}
    counts = {span: Counter(map(name_key, row)) for span, row in texts.items()}
    wanted = expected - {key for key, columns in counts[spans[0]].items() if columns == 1}
    names = []
    for position, stack in enumerate(stacks):
        own = [(span, texts[span][position]) for span in spans]
        own = [(span, text) for span, text in own if text and counts[span][name_key(text)] == 1]
        asked = [text for _, text in own if name_key(text) in wanted]
        # Under a blank in the main row stands a unit, whose name is above.
        usual = [text for span, text in own if stack[main] or span not in under]
        names.append((asked or usual or [stack[main]])[0])
    return names
