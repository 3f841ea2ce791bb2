"""Find the header and the rows in delimited text.

Python's csv module does the splitting: unlike pandas and Arrow, it tells each row's line and length.
"""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from mtl_search.core.errors import InputError
from mtl_search.core.words import listed, quoted
from mtl_search.tabular.files.cells import Cells, Format, name_key
from mtl_search.tabular.files.header import join_header
from mtl_search.tabular.files.layout import HEADER_SEARCH_LINES, Record, assemble, header_rank, is_numeral

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


@dataclass(frozen=True)
class _Header:
    names: list[str]
    delimiter: str
    start: int
    end: int


def parse_delimited(
    text: str, source: str, expected: Collection[str], written: Format, *, whole: bool = False
) -> Cells:
    """The header is the line that holds most of the `expected` names, which also settles the delimiter."""
    header = _find_header(text, source, expected, written.delimiter)
    names = ["", *header.names] if _has_row_names(text, header) else header.names
    above: list[list[str]] = []
    with suppress(csv.Error):  # A title need not be valid CSV.
        above = [row for _, row in _records(islice(lines_of(text), header.start), header.delimiter)]
    body = _body(text, source, header)
    joined, body, notes = join_header(above, (header.start + 1, names), body, expected, written)
    cells = assemble(source, "line", joined, body, whole=whole)
    cells.notes[:0] = notes
    if any(line.strip(header.delimiter + " \n") for line in islice(lines_of(text), header.start)):
        cells.notes.insert(0, f"Skipped the text above the header, which is on line {header.start + 1}.")
    description = f"separated by {DELIMITERS.get(header.delimiter, repr(header.delimiter))}"
    return replace(cells, delimiter=header.delimiter, description=description)


def lines_of(text: str) -> Iterator[str]:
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
    lines = list(islice(lines_of(text), HEADER_SEARCH_LINES))
    keys = {name_key(name) for name in expected}

    def rank(header: _Header) -> tuple[int, int]:
        found, size = header_rank(header.names, keys)
        if header.delimiter == " " and not declared:
            # Any title splits at spaces, so that reading needs every name and loses each tie.
            return (found, 0) if found == len(keys) else (-1, 0)
        return found, size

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
            if any(map(str.strip, names)) and (ranked := rank(header)) > best_rank:
                best, best_rank = header, ranked
    if best is None or (best_rank[0] == 0 and 2 * sum(map(is_numeral, best.names)) > len(best.names)):
        raise InputError(
            f"{source}: found no header with {listed(map(quoted, expected))}. "
            "A table needs a line of column names, and rows below it."
        )
    return best


def _has_row_names(text: str, header: _Header) -> bool:
    """R writes quoted row names before each row, and no field for them in the header."""
    lines = list(islice(lines_of(text), header.end, header.end + 50))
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


def _body(text: str, source: str, header: _Header) -> Iterator[Record]:
    """Each record below the header, with its first line."""
    end = header.end
    try:
        for length, row in _records(islice(lines_of(text), header.end, None), header.delimiter):
            line, end = end + 1, header.end + length
            yield line, row
    except csv.Error as error:
        raise InputError(
            f"{source}, line {end + 1}: a quoted field is not closed, or is too long ({error}). "
            'Close the quote, and write a quote inside a field as "".'
        ) from None
