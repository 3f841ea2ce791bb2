"""Tell a table from the titles, comments, notes and totals that people put around it."""

import re
from array import array
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mtl_search.core.errors import InputError
from mtl_search.core.words import count, quoted
from mtl_search.tabular.files.cells import Cells, name_key, refuse_repeated_names, trimmed

Record = tuple[int, list[str]]
"""A line or row number, and the fields there."""

HEADER_SEARCH_LINES = 200
_CELLS_PER_CHUNK = 200_000
_NUMERAL = re.compile(r"[\d\s.,eE+-]+")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|mean|average", re.IGNORECASE)


def is_numeral(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell) is not None


def header_rank(fields: Sequence[str], keys: Collection[str]) -> tuple[int, int]:
    """How many of the expected names a record holds, and how much like a header it is otherwise."""
    names = [name for name in fields if name.strip()]
    found = len(set(map(name_key, names)).intersection(keys)) if len(names) > 1 or len(keys) == 1 else 0
    return found, len(names) + sum(not is_numeral(name) for name in names)


def column_names(fields: Sequence[str], *, whole: bool) -> list[str]:
    names = [" ".join(field.split()) for field in fields]
    return [name or _stand_in(position, names) for position, name in enumerate(names)] if whole else names


def _stand_in(position: int, names: Sequence[str]) -> str:
    """The name that pandas gives a column that has none."""
    name, taken = f"Unnamed: {position}", set(map(name_key, names))
    while name_key(name) in taken:
        name += ".1"
    return name


def assemble(source: str, unit: str, header: Record, body: Iterable[Record], *, whole: bool) -> Cells:
    """The columns below a header. `whole` keeps unnamed columns, empty rows, and a summary."""
    where = f"{source}, {unit} {header[0]}"
    names = column_names(header[1], whole=False)
    refuse_repeated_names(names, where)
    while not names[-1]:
        names.pop()
    notes: list[str] = []
    places, found = text_columns(_rows(source, unit, (header[0], names), body, notes, whole), len(names))

    columns = {}
    first_named = next(position for position, name in enumerate(names) if name)
    for position, (name, column) in enumerate(zip(names, found, strict=True)):
        if name:
            columns[name] = column
        elif column.null_count == len(column):
            continue
        elif whole:
            columns[_stand_in(position, names)] = column
        elif position > first_named:
            raise InputError(
                f"{where}: column {position + 1} holds values but has no name. "
                "Name it in that row, and list it under `ignore` if it is not a feature."
            )
        else:
            notes.append(f"Dropped column {position + 1}: it has no name, like a saved index.")
    cells = Cells(source, columns, np.array(places, np.int64), unit, notes=notes)
    if not whole and (label := summary_label(cells)):
        notes.append(f"Dropped {cells.place(-1)}: {quoted(label)} marks a summary of the rows above.")
        return cells.keep(np.arange(len(cells)) < len(cells) - 1)
    return cells


def text_columns(
    rows: Iterator[tuple[int, Sequence[str | None]]], width: int
) -> tuple[Sequence[int], list[pa.ChunkedArray]]:
    """The rows' places, and their columns. Python's strings are large, so only a chunk of them is held."""
    places = array("q")
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    while chunk := list(islice(rows, max(256, _CELLS_PER_CHUNK // width))):
        places.extend(place for place, _ in chunk)
        flat = trimmed(pa.array([row for _, row in chunk], pa.list_(pa.string())).flatten())
        for position, parts in enumerate(chunks):
            parts.append(flat.take(np.arange(position, len(flat), width)))
    return places, [pa.chunked_array(parts, pa.string()) for parts in chunks]


def summary_label(cells: Cells) -> str | None:
    """The word, such as `Total`, with which the last row alone begins."""
    first = next(iter(cells.columns.values()))
    label = first[-1].as_py() if len(cells) > 1 else None
    is_summary = isinstance(label, str) and _SUMMARY.fullmatch(label)
    return label if is_summary and pc.sum(pc.equal(first, label)).as_py() == 1 else None


def _rows(
    source: str, unit: str, header: Record, body: Iterable[Record], notes: list[str], whole: bool
) -> Iterator[Record]:
    width = len(header[1])

    def misfit(place: int, fields: int) -> InputError:
        fix = "Put quotes around a value that holds the delimiter" if fields > width else "Complete the row"
        if unit == "row":
            fix = "Clear the cells to the right of the table"
        return InputError(
            f"{source}, {unit} {place}: found {count(fields, 'field')}, but the header on {unit} "
            f"{header[0]} names {width}. {fix}, or correct the header."
        )

    footer = None
    comments = 0
    empty: list[int] = []
    for place, row in body:
        if not any(map(str.strip, row)):
            if whole and max(len(row), 1) >= width:
                empty.append(place)
            continue
        if width > 1 and not any(map(str.strip, islice(row, 1, None))):
            if row[0].startswith("#") and " " in row[0]:
                comments += 1
                continue
            if len(row) == 1 and not is_numeral(row[0]):
                footer = footer or place
                continue
        if footer:
            raise misfit(footer, 1)
        if len(row) != width:
            if len(row) < width or any(map(str.strip, row[width:])):
                raise misfit(place, len(row))
            del row[width:]
        if empty:
            yield from ((each, [""] * width) for each in empty)
            empty.clear()
        yield place, row
    if unit == "line" and width > 1 and not footer:
        yield from ((each, [""] * width) for each in empty)
    if comments:
        notes.append(f"Skipped {count(comments, f'comment {unit}')}.")
    if footer:
        notes.append(f"Skipped the text below the table, from {unit} {footer}.")
