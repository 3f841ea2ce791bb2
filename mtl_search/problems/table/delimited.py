"""Find the header and the rows in delimited text.

Python's csv module does the splitting: unlike pandas and Arrow, it tells each row's line and length.
"""

import csv
import re
from array import array
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mtl_search.core.errors import InputError
from mtl_search.problems.table.cells import Cells, counted, listing, name_key, quoted, refuse_repeated_names

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
HEADER_SEARCH_LINES = 200
_CELLS_PER_CHUNK = 200_000
_NUMERAL = re.compile(r"[\d\s.,eE+-]+")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|mean|average", re.IGNORECASE)


@dataclass(frozen=True)
class _Header:
    names: list[str]
    delimiter: str
    start: int
    end: int


def parse_delimited(text: str, source: str, expected: Collection[str], delimiter: str | None) -> Cells:
    """The header is the line that holds most of the `expected` names, which also settles the delimiter."""
    header = _find_header(text, source, expected, delimiter)
    names = [" ".join(name.split()) for name in header.names]
    refuse_repeated_names(names, f"{source}, line {header.start + 1}")
    while not names[-1]:
        names.pop()
    if _has_row_names(text, header):
        names.insert(0, "")
    notes = []
    if any(line.strip(header.delimiter + " \n") for line in islice(_lines(text), header.start)):
        notes.append(f"Skipped the text above the header, which is on line {header.start + 1}.")

    places = array("q")
    chunks: list[list[pa.Array]] = [[] for _ in names]
    rows = _rows(text, source, header, len(names), notes)
    while chunk := list(islice(rows, max(256, _CELLS_PER_CHUNK // len(names)))):
        places.extend(line for line, _ in chunk)
        flat = trimmed(pa.array([row for _, row in chunk], pa.list_(pa.string())).flatten())
        for position, parts in enumerate(chunks):
            parts.append(flat.take(np.arange(position, len(flat), len(names))))

    columns = {}
    first_named = next(position for position, name in enumerate(names) if name)
    for position, (name, parts) in enumerate(zip(names, chunks, strict=True)):
        column = pa.chunked_array(parts, pa.string())
        if name:
            columns[name] = column
        elif column.null_count < len(column):
            if position > first_named:
                raise InputError(
                    f"{source}, line {header.start + 1}: column {position + 1} holds values but has no name. "
                    "Name it, and list it under `ignore` if it is not a feature."
                )
            notes.append(f"Dropped column {position + 1}: it has no name, like a saved index.")
    description = f"separated by {DELIMITERS.get(header.delimiter, repr(header.delimiter))}"
    cells = Cells(source, columns, np.array(places, np.int64), "line", header.delimiter, description, notes)
    return _without_summary_row(cells)


def trimmed(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.equal(cells, ""), pa.scalar(None, cells.type), cells)


def _is_numeral(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell) is not None


def _lines(text: str) -> Iterator[str]:
    # Not io.StringIO, which copies the text at four bytes a character.
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def _records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, after the count of lines read up to its end."""
    if delimiter == " ":
        lines = (line.replace("\t", " ") for line in lines)
    else:
        padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    # Strict, or a quote that is never closed would swallow rows without a word.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    return ((reader.line_num, record) for record in reader)


def _find_header(text: str, source: str, expected: Collection[str], declared: str | None) -> _Header:
    lines = list(islice(_lines(text), HEADER_SEARCH_LINES))
    keys = {name_key(name) for name in expected}

    def rank(header: _Header) -> tuple[int, int]:
        names = [name for name in header.names if name.strip()]
        found = len(keys.intersection(map(name_key, names))) if len(names) > 1 or len(keys) == 1 else 0
        if header.delimiter == " " and not declared:
            # Any title splits at spaces, so that reading needs every name and loses each tie.
            return (found, 0) if found == len(keys) else (-1, 0)
        return found, len(names) + sum(not _is_numeral(name) for name in names)

    best, best_rank = None, (-1, 0)
    for start in range(len(lines)):
        # Export details such as "Targets:,a,b" can hold every name, so the lines just below get their turn.
        if best is not None and best_rank[0] == len(keys) and start > best.start + 20:
            break
        for delimiter in [declared] if declared else DELIMITERS:
            try:
                length, names = next(_records(lines[start:], delimiter))
            except csv.Error:
                continue
            names[:1] = [name.removeprefix("# ") for name in names[:1]]  # As numpy.savetxt writes a header.
            header = _Header(names, delimiter, start, start + length)
            if any(map(str.strip, names)) and (header_rank := rank(header)) > best_rank:
                best, best_rank = header, header_rank
    if best is None or (best_rank[0] == 0 and 2 * sum(map(_is_numeral, best.names)) > len(best.names)):
        raise InputError(
            f"{source}: found no header with {listing(map(quoted, expected))}. "
            "A table needs a line of column names, and rows below it."
        )
    return best


def _has_row_names(text: str, header: _Header) -> bool:
    """R writes quoted row names before each row, and no field for them in the header."""
    lines = list(islice(_lines(text), header.end, header.end + 50))
    try:
        rows = [row for _, row in _records(lines, header.delimiter) if row]
    except csv.Error:
        return False
    return (
        len(rows) > 1
        and lines[0].startswith('"')
        and all(len(row) == len(header.names) + 1 for row in rows)
        and any(row[-1] for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def _rows(
    text: str, source: str, header: _Header, width: int, notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds anything, with its first line."""

    def misfit(line: int, fields: int) -> InputError:
        fix = "Put quotes around a value that holds the delimiter" if fields > width else "Complete the row"
        return InputError(
            f"{source}, line {line}: found {counted(fields, 'field')}, but the header on line "
            f"{header.start + 1} names {width}. {fix}, or correct the header."
        )

    end = header.end
    footer = None
    comments = 0
    try:
        for length, row in _records(islice(_lines(text), header.end, None), header.delimiter):
            line, end = end + 1, header.end + length
            if not any(map(str.strip, row)):
                continue
            if width > 1 and not any(map(str.strip, islice(row, 1, None))):
                if row[0].startswith("#") and " " in row[0]:
                    comments += 1
                    continue
                if len(row) == 1 and not _is_numeral(row[0]):
                    footer = footer or line
                    continue
            if footer:
                raise misfit(footer, 1)
            if len(row) != width:
                if len(row) < width or any(map(str.strip, row[width:])):
                    raise misfit(line, len(row))
                del row[width:]
            yield line, row
    except csv.Error as error:
        raise InputError(
            f"{source}, line {end + 1}: a quoted field is not closed, or is too long ({error}). "
            'Close the quote, and write a quote inside a field as "".'
        ) from None
    if comments:
        notes.append(f"Skipped {counted(comments, 'comment line')}.")
    if footer:
        notes.append(f"Skipped the text below the table, from line {footer}.")


def _without_summary_row(cells: Cells) -> Cells:
    first = next(iter(cells.columns.values()))
    label = first[-1].as_py() if len(cells) > 1 else None
    if label and _SUMMARY.fullmatch(label) and pc.sum(pc.equal(first, label)).as_py() == 1:
        cells.notes.append(f"Dropped {cells.place(-1)}: {quoted(label)} marks a summary of the rows above.")
        return cells.keep(np.arange(len(cells)) < len(cells) - 1)
    return cells
