"""Cells from a file of any format, or from a data frame."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mtl_search.core.errors import InputError
from mtl_search.core.text import choose_encoding, decode_text, guess_note
from mtl_search.core.words import quoted
from mtl_search.tabular.files.arff_file import is_arff, parse_arff
from mtl_search.tabular.files.cells import Cells, Format, refuse_repeated_names, trimmed
from mtl_search.tabular.files.delimited import parse_delimited
from mtl_search.tabular.files.layout import column_names
from mtl_search.tabular.files.unpacking import is_workbook, unpack

Table = str | os.PathLike[str] | pd.DataFrame


def read_cells(table: Table, expected: Collection[str], written: Format, *, whole: bool = False) -> Cells:
    """Read a table that should have the `expected` columns. Content tells the format, not the suffix.

    `whole` keeps what training leaves out: columns with no name, empty rows, and a summary row.
    """
    if isinstance(table, pd.DataFrame):
        columns = [_frame_column(table.iloc[:, position]) for position in range(table.shape[1])]
        return _typed_cells("the data frame", list(map(str, table.columns)), columns, len(table), whole)
    source = str(Path(table))
    data, packing = unpack(_read_bytes(Path(table)), source)
    if data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1")):
        cells = _parquet_cells(data, source, whole)
    elif is_workbook(data):
        # openpyxl is slow to import.
        from mtl_search.tabular.files.workbook import read_workbook

        cells = read_workbook(data, source, expected, written, whole=whole)
    else:
        encoding = choose_encoding(data, source, written.encoding)
        guess = None if written.encoding else guess_note(data, "The file", encoding)
        text = decode_text(data, source, encoding)
        del data
        if is_arff(text):
            cells = parse_arff(text, source)
        else:
            cells = parse_delimited(text, source, expected, written, whole=whole)
        if guess:
            cells.notes.append(f"{guess} If that is wrong, set `encoding`.")
        cells = replace(cells, description=f"{encoding} text, {cells.description}")
    return replace(cells, description=f"{packing}, {cells.description}") if packing else cells


def is_unicode(path: Path) -> bool:
    """Any bytes fit a code page, but text in one is next to never valid as Unicode."""
    data = unpack(_read_bytes(path), str(path))[0]
    try:
        data.decode(encoding := choose_encoding(data, str(path)))
    except (InputError, UnicodeDecodeError):
        return False
    return encoding.startswith("utf")


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the table ({error.strerror}). "
            "Give the path of a CSV, TSV, .xlsx, ARFF or Parquet file."
        ) from None


def _parquet_cells(data: bytes, source: str, whole: bool) -> Cells:
    try:
        table = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source}: the Parquet file is damaged ({error}). Copy or save it again.") from None
    cells = _typed_cells(source, table.column_names, table.columns, len(table), whole)
    return replace(cells, description="Parquet")


def _frame_column(series: "pd.Series[float]") -> pa.ChunkedArray:
    try:
        values = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        values = pa.array(series.astype("string"), from_pandas=True)
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


def _typed_cells(
    source: str, names: Sequence[str], columns: Sequence[pa.ChunkedArray], rows: int, whole: bool
) -> Cells:
    names = column_names(names, whole=whole)
    refuse_repeated_names(names, source)
    cells = Cells(source, {}, np.arange(1, rows + 1, dtype=np.int64), unit="row")
    for position, (name, column) in enumerate(zip(names, columns, strict=True), start=1):
        if not name:
            cells.notes.append(f"Dropped column {position}: it has no name, like a saved index.")
            continue
        if whole:
            cells.originals[name] = column
        try:
            cells.columns[name] = _text_or_float(column)
        except pa.ArrowException:
            if whole:
                texts = [None if value is None else str(value) for value in column.to_pylist()]
                cells.columns[name] = pa.chunked_array([texts], pa.string())
                continue
            cells.notes.append(f"Dropped {quoted(name)}: it holds {column.type}, not numbers or text.")
    return cells


def _text_or_float(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if not (pa.types.is_floating(column.type) or pa.types.is_decimal(column.type)):
        return trimmed(column.cast(pa.string()))
    if column.type != pa.float64():
        # Through text, so that a float32 0.1 is the 0.1 of the same table saved as CSV.
        column = column.cast(pa.string()).cast(pa.float64())
    return pc.if_else(pc.is_nan(column), pa.scalar(None, pa.float64()), column)
