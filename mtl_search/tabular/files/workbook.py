"""Cells from a sheet of an .xlsx workbook."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from io import BytesIO
from itertools import islice
from typing import Any

import openpyxl
import pyarrow.compute as pc
from openpyxl.cell.read_only import EMPTY_CELL

from mtl_search.core.errors import InputError
from mtl_search.core.words import listed, number_label, quoted
from mtl_search.tabular.files.cells import Cells, Format, name_key
from mtl_search.tabular.files.header import join_header
from mtl_search.tabular.files.layout import HEADER_SEARCH_LINES, Record, assemble, column_names, header_rank
from mtl_search.tabular.files.unpacking import MOST_UNPACKED_BYTES, too_large

_NUMBER_MARK = "\x00"
"""Ends a cell that is stored as a number, until the columns are found. XML cannot hold it."""
_ESCAPED_SPACE = re.compile("_x(000[9A-Da-d])_")
"""How a workbook stores a carriage return and the like. openpyxl leaves it so."""
_CELL_BYTES = 16
"""The least that a cell takes in XML. The gaps in a row cost time too, and count as cells."""
MOST_ROWS, MOST_COLUMNS = 1_048_576, 16_384


def read_workbook(
    data: bytes, source: str, expected: Collection[str], written: Format, *, whole: bool
) -> Cells:
    """The table on the named sheet, or else on the first that has most of the `expected` columns."""
    try:
        # openpyxl warns of the styles and extensions that it does not know.
        with warnings.catch_warnings(action="ignore"), closing(_open(data, results=True)) as book:
            uncalculated = _awaits_calculation(data)
            sheets = [_Sheet(each, data, source, written, uncalculated) for each in book.worksheets]
            chosen, notes = _choose(sheets, source, expected, written.sheet)
            cells = chosen.cells(expected, whole)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # What openpyxl raises depends on the part that is broken.
        raise InputError(
            f"{source}: this is not an .xlsx workbook, or is damaged ({quoted(error)}). Save it as .xlsx or as CSV."
        ) from None
    return replace(cells, source=source, notes=[*notes, *cells.notes])


def _open(data: bytes, *, results: bool) -> openpyxl.Workbook:
    return openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=results, keep_links=False)


def _awaits_calculation(data: bytes) -> bool:
    """Whether it has formulas and asks to be calculated when opened. openpyxl says so of every workbook."""
    with zipfile.ZipFile(BytesIO(data)) as archive:

        def holds(part: str, pattern: bytes) -> bool:
            return any(re.search(pattern, archive.read(name)) for name in archive.namelist() if part in name)

        return holds("workbook", rb"fullCalcOnLoad=.(1|true)") and holds("worksheets/", rb"[/:]f>")


class _Sheet:
    def __init__(self, sheet: Any, data: bytes, source: str, written: Format, uncalculated: bool) -> None:
        sheet.reset_dimensions()  # Some programs state them wrongly, and openpyxl would stop there.
        self._sheet, self._data, self._format, self._uncalculated = sheet, data, written, uncalculated
        self._source = f"{source}, sheet {quoted(sheet.title)}"
        self.title: str = sheet.title
        self.visible: bool = sheet.sheet_state == "visible"
        self._formulas: set[str] = set()

    @cached_property
    def _top(self) -> list[Record]:
        rows = islice(self._records(), HEADER_SEARCH_LINES)
        return [(number, [cell.removesuffix(_NUMBER_MARK) for cell in row]) for number, row in rows if row]

    def header(self, expected: Collection[str]) -> tuple[int, Record | None]:
        """How many of the names the best row holds, and that row."""
        keys = set(map(name_key, expected))
        ranks = [header_rank(row, keys) for _, row in self._top]
        if not ranks:
            return -1, None
        # As in a text file: once every name is found, only the rows just below get their turn.
        complete = next((index for index, rank in enumerate(ranks) if rank[0] == len(keys)), len(ranks))
        best = max(range(len(ranks[: complete + 21])), key=ranks.__getitem__)
        return ranks[best][0], self._top[best]

    def cells(self, expected: Collection[str], whole: bool) -> Cells:
        header = self.header(expected)[1]
        if header is None:
            raise InputError(f"{self._source}: the sheet is empty. Name the table's under `sheet`.")
        top, blanks = dict(self._top), [""] * len(header[1])
        above = [top.get(number, []) + blanks for number in range(1, header[0])]
        stored: dict[int, dict[int, Any]] = {}
        body: Iterator[Record] = islice(self._records(stored if whole else None), header[0], None)
        joined, body, notes = join_header(above, header, body, expected, self._format)
        cells = assemble(self._source, "row", joined, _padded(body, joined[1]), whole=whole)
        cells.notes[:0] = notes
        if header is not self._top[0]:
            cells.notes.insert(0, f"Skipped the text above the header, which is on row {header[0]}.")
        for position, name in enumerate(column_names(joined[1], whole=True)):
            if whole and name in cells.columns:
                cells.originals[name] = [stored[number].get(position) for number in cells.places.tolist()]
        for name, column in cells.columns.items():
            marked = pc.ends_with(column, _NUMBER_MARK).fill_null(False).to_numpy()
            if marked.any():
                cells.stored_numbers[name] = marked
                cells.columns[name] = pc.utf8_rtrim(column, _NUMBER_MARK)
        description = f"workbook, sheet {quoted(self.title)}"
        return replace(cells, description=description, formulas=frozenset(self._formulas))

    def _records(self, stored: dict[int, dict[int, Any]] | None = None) -> Iterator[Record]:
        """Every row, up to its last value. A formula with no saved result gives its own text.

        `stored` is filled with the cells' own values, by row and position.
        """
        room = MOST_UNPACKED_BYTES
        written = self._written_rows()
        for number, row in enumerate(self._sheet.iter_rows(), start=1):
            texts = [_text(cell.value, verbatim=self._format.verbatim) for cell in row]
            blanks = [
                position
                for position, cell in enumerate(row)
                if cell is not EMPTY_CELL and cell.data_type == "n" and self._is_blank(cell.value, position)
            ]
            if blanks:
                values = next(values for at, values in written if at == number)
                for position in blanks:
                    if values[position] not in (None, 0):
                        texts[position] = str(getattr(values[position], "text", values[position])).strip()
                        self._formulas.add(texts[position])
            if stored is not None:
                stored[number] = {
                    at: text if text in self._formulas else row[at].value
                    for at, text in enumerate(texts)
                    if text
                }
            room -= _CELL_BYTES * len(texts) + sum(map(len, texts))
            if room < 0 or number > MOST_ROWS:
                raise too_large(self._source)
            while texts and not texts[-1]:
                texts.pop()
            yield number, texts

    def _is_blank(self, value: Any, position: int) -> bool:
        """XlsxWriter, which pandas uses, saves 0 for a formula unless the script gives its result."""
        return value is None or (value == 0 and self._uncalculated and position not in self._with_results)

    @cached_property
    def _with_results(self) -> set[int]:
        """The columns in which some formula has a result other than 0."""
        rows = zip(self._sheet.iter_rows(values_only=True), self._written_rows(), strict=True)
        return {
            position
            for results, (_, written) in islice(rows, MOST_ROWS)
            for position, result in enumerate(results)
            if result and result != written[position]
        }

    def _written_rows(self) -> Iterator[tuple[int, tuple[Any, ...]]]:
        """The rows with formulas for results. openpyxl gives one or the other, so this is a second reading."""
        with closing(_open(self._data, results=False)) as book:
            sheet: Any = book[self.title]
            sheet.reset_dimensions()
            yield from enumerate(sheet.iter_rows(values_only=True), start=1)


def _choose(
    sheets: list[_Sheet], source: str, expected: Collection[str], wanted: str | None
) -> tuple[_Sheet, list[str]]:
    titles = listed(quoted(sheet.title) for sheet in sheets)
    if wanted is not None:
        named = [sheet for sheet in sheets if sheet.title == wanted]
        named += [sheet for sheet in sheets if name_key(sheet.title) == name_key(wanted)]
        named += [sheet for position, sheet in enumerate(sheets, start=1) if str(position) == wanted]
        if not named:
            raise InputError(f"{source}: there is no sheet {quoted(wanted)}. Set `sheet` to one of {titles}.")
        return named[0], []
    ranks = [(sheet.header(expected)[0], sheet.visible) for sheet in sheets]
    best = max(ranks)
    if best[0] <= 0 and len(sheets) > 1:
        raise InputError(
            f"{source}: none of the sheets {titles} has a header with {listed(map(quoted, expected))}. "
            "Check the names, or set `sheet` to see a sheet's columns."
        )
    chosen, *equals = (sheet for sheet, rank in zip(sheets, ranks, strict=True) if rank == best)
    others = listed(quoted(sheet.title) for sheet in equals)
    note = f"Read only the sheet {quoted(chosen.title)}. The columns are also on {others}; `sheet` chooses."
    return chosen, [note] if equals else []


def _text(value: Any, *, verbatim: bool) -> str:
    """As a CSV file has it, but with every digit of a number, whatever the cell's format shows."""
    if value is None:
        return ""
    if type(value) in (int, float):
        whole = isinstance(value, float) and abs(value) < 1e16
        return (number_label(value) if whole else repr(value)) + _NUMBER_MARK
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    text = str(value)
    return (text if verbatim else _ESCAPED_SPACE.sub(lambda code: chr(int(code[1], 16)), text)).strip()


def _padded(records: Iterable[Record], header: list[str]) -> Iterator[Record]:
    """Rows as wide as the header. Lone texts in its first column, below all else, stay lone: they are notes."""
    named = [position for position, name in enumerate(header) if name]
    width, first = named[-1] + 1, named[0]
    held: list[Record] = []
    for number, row in records:
        is_lone_text = len(row) <= first + 1 and not any(row[:-1]) and _NUMBER_MARK not in "".join(row)
        if is_lone_text and width > first + 1:
            held.append((number, row))
            continue
        for at, each in (*held, (number, row)):
            yield at, each + [""] * (width - len(each))
        held.clear()
    yield from ((number, row[-1:]) for number, row in held)
