"""Read a column of cells as numbers or as labels, and refuse to guess where it could be either."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mtl_search.core.errors import InputError
from mtl_search.core.words import number_label, quoted
from mtl_search.tabular.files.cells import Cells, Format, Mask
from mtl_search.tabular.files.numerals import Floats, parse_numbers, plain_numbers, read_both_ways

Codes = NDArray[np.int64]

MISSING = (
    *("NA", "na", "N/A", "n/a", "N/a", "n.a.", "N.A.", "NaN", "nan", "NAN", "-nan", "NULL", "null", "?"),
    *("<NA>", "NaT", "\\N", "#N/A", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NULL!"),
)
MISSING_AMONG_NUMBERS = ("none", "null", "na", "nan", "-", "--", "\u2013", "\u2014", ".")
"""In lower case. Among text, these can be labels: `none`, or `Na` for sodium."""

_PLAIN_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")
_LARGEST = 1e100  # Squares and their sums stay finite.
_DATE = (
    r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)|\d\d?\.?[- ][A-Za-zäéû]{3,9}\.?[- ]\d{2,4}"
    r"|[A-Za-zäéû]{3,9}\.? \d\d?, \d{4})([T ,]+\d\d?:\d\d.*)?$"
)


@dataclass(frozen=True)
class Labels:
    """A text column: each row's index into `names`, or -1 where the value is missing."""

    codes: Codes
    names: list[str]

    def merged(self, canonical: Callable[[str], str]) -> "Labels":
        """Join the labels that have one canonical form."""
        merged: dict[str, int] = {}
        moves = [merged.setdefault(canonical(name), len(merged)) for name in self.names]
        return Labels(np.array([*moves, -1], np.int64)[self.codes], list(merged))

    def positions_in(self, known: list[str], *, unknown: int, missing: int) -> Codes:
        positions = {name: position for position, name in enumerate(known)}
        moves = [positions.get(name, unknown) for name in self.names]
        return np.array([*moves, missing], np.int64)[self.codes]

    def commonest(self, rows: Mask) -> list[str]:
        """The labels in these rows. Ties go by first appearance, which no way of saving changes."""
        codes = self.codes[rows]
        found, first, counts = np.unique(codes[codes >= 0], return_index=True, return_counts=True)
        return [self.names[code] for code in found[np.lexsort((first, -counts))]]

    def near_duplicates(self) -> tuple[str, str] | None:
        """Two labels that are probably one, typed in two ways."""
        seen: dict[str, str] = {}
        for name in self.names:
            plain = unicodedata.normalize("NFKC", name).casefold().translate(_PLAIN_PUNCTUATION).rstrip(".")
            if (earlier := seen.setdefault(plain, name)) != name:
                return earlier, name
        return None


Values = Floats | Labels
"""A column as it was read."""


def has_value(values: Values) -> Mask:
    present: Mask = values.codes >= 0 if isinstance(values, Labels) else ~np.isnan(values)
    return present


def _canonical_label(label: str) -> str:
    """One spelling for what pandas, R and spreadsheets each write their own way."""
    if label.lower() in ("true", "false"):
        return label.lower()
    if label.endswith((".0", ",0")) and label[:-2].removeprefix("-").isdecimal():
        return label[:-2]  # Whole numbers, in a column with gaps.
    return " ".join(unicodedata.normalize("NFC", label).split())


def _first(rows: Mask) -> int:
    return int(rows.argmax())


def _is_present(cells: pa.ChunkedArray) -> Mask:
    return np.asarray(cells.is_valid().to_numpy(), np.bool_)


def _blanked(cells: pa.ChunkedArray, where: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(where, pa.scalar(None, cells.type), cells) if pc.any(where).as_py() else cells


class ColumnReader:
    """Reads the columns of one table. Names are the table's own."""

    def __init__(self, cells: Cells, written: Format) -> None:
        self.cells = cells
        self._declared_decimal = written.decimal
        markers = [str(marker).strip() for marker in written.missing]
        self._has_markers = bool(markers)
        self._missing_words = pa.array([*MISSING, *markers])
        self._missing_numbers = parse_numbers(pa.chunked_array([markers], pa.string()), ".")

    def holds_dates(self, name: str) -> bool:
        column = self._column(name).drop_null()
        return column.type == pa.string() and all(
            pc.all(pc.match_substring_regex(part, _DATE)).as_py() for part in (column[:10], column)
        )

    def labels(self, name: str) -> Labels:
        self._refuse_formulas(name)
        column = self._column(name)
        distinct = pc.unique(column).drop_null()
        codes = pc.index_in(column, distinct).fill_null(-1).to_numpy().astype(np.int64)
        spell = str if column.type == pa.string() else number_label
        return Labels(codes, [spell(value) for value in distinct.to_pylist()]).merged(_canonical_label)

    def numbers(self, name: str, otherwise: str | None = None) -> Floats:
        """NaN where a value is missing. `otherwise` is the advice for a column that holds labels."""
        values = self._read_numbers(name, otherwise, accept_labels=False)
        assert values is not None
        return values

    def read(self, name: str, declared_type: str | None) -> Values:
        """The column as its declared type, or else as what it holds."""
        if declared_type is not None:
            return self.numbers(name) if declared_type == "number" else self.labels(name)
        values = self._read_numbers(name, f"set `types: {{{name!r}: category}}`", accept_labels=True)
        return self.labels(name) if values is None else values

    def is_missing(self, name: str) -> Mask:
        return ~_is_present(self._column(name))

    def _column(self, name: str) -> pa.ChunkedArray:
        column = self.cells.columns[name]
        markers = self._missing_words if column.type == pa.string() else pa.array(self._missing_numbers)
        return _blanked(column, pc.is_in(column, markers))

    def _refuse_formulas(self, name: str) -> None:
        if self.cells.formulas:
            found = pc.is_in(self.cells.columns[name], pa.array(self.cells.formulas)).to_numpy()
            fix = (
                "Recalculate the workbook (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save it, "
                "or list the column under `ignore` if it is a feature."
            )
            self._refuse(name, found, "the formula {} was saved without its result. " + fix)

    def _refuse(self, name: str, rows: Mask, problem: str) -> None:
        """Raise for the first of these rows, if there is any. Its cell is shown at the {} in `problem`."""
        if rows.any():
            raise self.cells.error(name, problem.format(self._cell(name, _first(rows))), _first(rows))

    def _read_numbers(self, name: str, otherwise: str | None, *, accept_labels: bool) -> Floats | None:
        self._refuse_formulas(name)
        column = self._column(name)
        values = self._unmistakable_numbers(column)
        if values is None:
            column = _blanked(column, pc.is_in(pc.utf8_lower(column), pa.array(MISSING_AMONG_NUMBERS)))
            readings = read_both_ways(column)
            if name in self.cells.stored_numbers:
                readings[","] = np.where(self.cells.stored_numbers[name], readings["."], readings[","])
            numeric = ~np.isnan(readings["."]) | ~np.isnan(readings[","])
            words = _is_present(column) & ~numeric
            declared = name in self.cells.nominal and words.any()
            if accept_labels and (declared or not numeric.any() or _mostly_words(column, numeric, words)):
                return None
            if words.any():
                raise self._stray_word(name, words, otherwise)
            values = self._choose_reading(name, readings, numeric)
        too_large = "{} is infinite or too large to learn from. Correct it, or list it under `missing`."
        self._refuse(name, np.abs(values) > _LARGEST, too_large)
        # Adding zero turns -0.0 into 0.0, which a spreadsheet does too.
        return np.where(np.isin(values, self._missing_numbers) | np.isnan(values), np.nan, values + 0.0)

    def _unmistakable_numbers(self, column: pa.ChunkedArray) -> Floats | None:
        if column.type != pa.string():
            return np.asarray(column.to_numpy(), np.float64)
        readings = (plain_numbers(column, mark) for mark in self._declared_decimal or ".,")
        return next((values for values in readings if values is not None), None)

    def _choose_reading(self, name: str, readings: dict[str, Floats], numeric: Mask) -> Floats:
        misfits = {mark: numeric & np.isnan(values) for mark, values in readings.items()}
        if mark := self._declared_decimal:
            problem = f'{{}} is not a number under `decimal: "{mark}"`. Correct either.'
            self._refuse(name, misfits[mark], problem)
            return readings[mark]
        if misfits["."].any() and misfits[","].any():
            usual, odd = map(_first, sorted(misfits.values(), key=np.count_nonzero, reverse=True))
            raise self.cells.error(
                name,
                f"{self._cell(name, odd)} has another decimal mark than {self._cell(name, usual)} on "
                f"{self.cells.place(usual)}. Use one mark throughout the column.",
                odd,
            )
        if misfits["."].any() or misfits[","].any():
            return readings["," if misfits["."].any() else "."]
        differs = numeric & (readings["."] != readings[","])
        if not differs.any():
            return readings["."]
        if len(self._proven_marks) == 1:
            return readings[next(iter(self._proven_marks))]
        row = _first(differs)
        if self.cells.delimiter in (",", None) and "," not in self._cell(name, row):
            return readings["."]
        point, comma = (number_label(float(readings[mark][row])) for mark in ".,")
        raise self.cells.error(
            name,
            f"{self._cell(name, row)} could mean {point} or {comma}, and no other value settles it. "
            f'Set `decimal: "."` for the first or `decimal: ","` for the second.',
            row,
        )

    @cached_property
    def _proven_marks(self) -> set[str]:
        """The decimal marks that the first rows of any column of numbers leave no doubt about."""
        marks = set()
        for name, column in self.cells.columns.items():
            if column.type == pa.string() and name not in self.cells.stored_numbers:
                readings = read_both_ways(self._column(name)[:5000].drop_null())
                fitting = [mark for mark, values in readings.items() if not np.isnan(values).any()]
                if len(fitting) == 1:
                    marks.update(fitting)
        return marks

    def _cell(self, name: str, row: int) -> str:
        return quoted(self.cells.columns[name][row].as_py())

    def _stray_word(self, name: str, words: Mask, otherwise: str | None) -> InputError:
        row, count = _first(words), int(words.sum())
        word = self._cell(name, row)
        others = f", nor are {count - 1:,} more cells" if count > 2 else ""
        mark = f"add {word} to `missing`" if self._has_markers else f"set `missing: [{word}]`"
        fix = f"Correct it, or {mark} if it marks a missing value."
        if (row, count) == (0, 1):
            fix += " If the row holds units or more names, delete it."
        if otherwise:
            fix += f" If the column holds labels, {otherwise}."
        return self.cells.error(name, f"expected a number, but {word} is not one{others}. {fix}", row)


def _mostly_words(column: pa.ChunkedArray, numeric: Mask, words: Mask) -> bool:
    """By cells and by distinct values: many cells of `n.d.` among measurements do not make a text column."""
    distinct_numbers, distinct_words = (len(pc.unique(column.filter(rows))) for rows in (numeric, words))
    return bool(words.sum() > numeric.sum()) and distinct_words >= distinct_numbers
