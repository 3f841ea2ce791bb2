"""Writes a table with its predictions, in the format that the file's name asks for."""

import csv
import datetime
import gzip
import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mtl_search.core.errors import InputError
from mtl_search.core.words import printable, spreadsheet_text
from mtl_search.tabular.files.cells import Cells, Format
from mtl_search.tabular.files.columns import ColumnReader

_THOUSANDS = "[.,'\u2019 \u00a0\u202f]"
_NUMBER = rf"[+-]?(\d+({_THOUSANDS}\d{{3}})*([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?"
_SIGNED_QUANTITY = re.compile(rf"[+-][$€£¥]?(?![+-]){_NUMBER} ?[%$€£¥]?")
_LOSES_DIGITS = r"^[+-]?0\d|^[+-]?\d{16,}$|^\+"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_UNWRITTEN = (".xls", ".xlsm", ".xlsb", ".ods", ".arff", ".json", ".zip", ".bz2", ".xz", ".feather", ".pt")
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Predicted:
    """The table as it was read, and the columns to put beside it, whose names are new to it."""

    cells: Cells
    written: Format
    columns: dict[str, pa.Array]
    notes: list[str]


Writer = Callable[[Predicted, BinaryIO], None]


def writer_for(output: Path) -> Writer:
    suffix = output.suffix.lower()
    if suffix in _UNWRITTEN:
        raise InputError(
            f"--output {output}: {suffix} is not written. Use .csv, .tsv, .csv.gz, .xlsx or .parquet."
        )
    if suffix == ".gz":
        return partial(_write_gzip, writer_for(output.with_suffix("")))
    if suffix in (".xlsx", ".parquet"):
        return _write_workbook if suffix == ".xlsx" else _write_parquet
    return partial(_write_delimited, "\t" if suffix == ".tsv" else ",")


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    """The header, and then each row."""
    yield tuple(table.column_names)
    for batch in table.to_batches(_ROWS_AT_ONCE):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _write_gzip(write: Writer, predicted: Predicted, stream: BinaryIO) -> None:
    plain = io.BytesIO()
    write(predicted, plain)
    stream.write(gzip.compress(plain.getbuffer(), mtime=0))


def _write_delimited(delimiter: str, predicted: Predicted, stream: BinaryIO) -> None:
    text = io.TextIOWrapper(stream, "utf-8", newline="")
    # With this line end, the csv module quotes a field that holds either of its characters.
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\r\n")
    writer.writerows(map(_field, row) for row in _rows(pa.table(predicted.cells.columns | predicted.columns)))
    text.detach()


def _field(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    guarded = spreadsheet_text(value)
    return value if guarded is value or _SIGNED_QUANTITY.fullmatch(value) else guarded


def _write_parquet(predicted: Predicted, stream: BinaryIO) -> None:
    columns = _typed(predicted)
    for name, original in predicted.cells.originals.items():
        if not isinstance(original, list):
            columns[name] = original
            continue
        # Unlike a sheet's, these columns have one type each.
        kinds = {type(value) for value in original if value is not None}
        if len(kinds) == 1 or kinds == {int, float}:
            with suppress(pa.ArrowException, OverflowError):
                columns[name] = pa.array(original)
    pq.write_table(pa.table(columns), stream)


def _write_workbook(predicted: Predicted, stream: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    from mtl_search.tabular.files.workbook import MOST_COLUMNS, MOST_ROWS

    columns = _typed(predicted) | predicted.cells.originals
    if len(predicted.cells) >= MOST_ROWS or len(columns) > MOST_COLUMNS:
        raise InputError("--output: the table is larger than a sheet can be. Use .csv or .parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("predictions")

    def cell(value: Any) -> Any:
        value = value.as_py() if isinstance(value, pa.Scalar) else value
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        if value is None or _fits_a_cell(value):
            return value
        text = WriteOnlyCell(sheet, _NOT_XML.sub(lambda found: printable(found.group()), str(value)))
        text.data_type = "s"  # openpyxl takes whatever begins with = for a formula.
        return text

    for row in chain([list(columns)], zip(*columns.values(), strict=True)):
        sheet.append([cell(value) for value in row])
    book.save(stream)


def _fits_a_cell(value: Any) -> bool:
    """A sheet has no time zones, and holds whole numbers as floats."""
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return getattr(value, "tzinfo", None) is None
    return isinstance(value, float | Decimal) or (isinstance(value, int) and abs(value) <= 2**53)


def _typed(predicted: Predicted) -> dict[str, Any]:
    """For formats that tell numbers from text. Markers such as -999 stay as they are."""
    reader = ColumnReader(predicted.cells, replace(predicted.written, missing=()))
    columns = {name: _numbers_or_text(reader, name) for name in predicted.cells.columns}
    return columns | predicted.columns


def _numbers_or_text(reader: ColumnReader, name: str) -> pa.Array | pa.ChunkedArray:
    """A column is text unless all of it can be numbers with nothing lost, such as a unit or the zeros of 007."""
    column = reader.cells.columns[name]
    if column.type != pa.string():
        return column
    cells = column.filter(~reader.is_missing(name))
    matches = partial(pc.match_substring_regex, cells)
    if pc.all(pc.and_not(matches(f"^{_NUMBER}$"), matches(_LOSES_DIGITS))).as_py():
        with suppress(InputError):
            values = reader.numbers(name)
            numbers = pa.array(values, from_pandas=True)
            whole = not (np.nan_to_num(values) % 1).any() and not (np.abs(values) > 2**53).any()
            return numbers.cast(pa.int64()) if whole else numbers
    return column
