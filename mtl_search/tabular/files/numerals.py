"""Numbers as people write them, under either decimal mark."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_SPACING = " '’\u00a0\u202f\u2009"  # noqa: RUF001
_UNIT = re.compile(r"[%$€£¥₹]|°[CF]?$|(?<=\d)\s[^\W\d][\w/]*$")
_GAP = "[ \u00a0\u202f]?"


def _pattern(decimal: str, thousands: str) -> str:
    separator = f"[{thousands}{_SPACING}]"
    grouped = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+|[1-9]\d?({separator}\d\d)+{separator}\d{{3}}"
    digits = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    return rf"^[+-]?({digits})([eE][+-]?\d+)?$|^[+-]?(?i:inf|infinity)$"


def plain_numbers(cells: pa.ChunkedArray, decimal: str) -> Floats | None:
    """The quick way, for a column that a program wrote. None if any cell is written otherwise, or in doubt."""
    if decimal == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    head = cells[:1000]
    try:
        head.cast(pa.float64())  # A cast that fails is slow, so it is tried on a few cells first.
        values = _floats(cells)
    except pa.ArrowInvalid:
        return None
    could_be_thousands = pc.match_substring_regex(head, r"^[+-]?[1-9]\d{0,2}\.\d{3}$")
    proven = pc.any(pc.and_not(pc.match_substring(head, "."), could_be_thousands)).as_py()
    return values if proven or not pc.any(pc.match_substring(cells, ".")).as_py() else None


def read_both_ways(cells: pa.ChunkedArray) -> dict[str, Floats]:
    """The column under each decimal mark."""
    distinct = pc.unique(cells)
    positions = pc.index_in(cells, distinct).to_numpy()
    bare = _undecorated(pa.chunked_array([distinct]))
    return {mark: parse_numbers(bare, mark)[positions] for mark in ".,"}


def _undecorated(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Turn `−5`, `(5)` and `5-` into `-5`, and take off a unit that all the column's numbers share."""
    cells = pc.replace_substring_regex(cells, r"^(?:[\x{2212}\x{2013}](.+)|\((.+)\)|(.+)-)$", r"-\1\2\3")
    numerals = cells.filter(pc.match_substring_regex(cells, r"\d"))
    unit = _UNIT.search(numerals[0].as_py()) if len(numerals) else None
    if unit is None:
        return cells
    symbol = re.escape(unit.group().strip())
    pattern = rf"^([+-]?){symbol}{_GAP}|{_GAP}{symbol}$" if len(unit.group()) == 1 else f"{_GAP}{symbol}$"
    if not pc.all(pc.match_substring_regex(numerals, pattern)).as_py():
        return cells
    return pc.replace_substring_regex(cells, pattern, r"\1" if len(unit.group()) == 1 else "")


def parse_numbers(cells: pa.ChunkedArray, decimal: str) -> Floats:
    """NaN for each cell that is not a number under this decimal mark."""
    thousands = "," if decimal == "." else "."
    fits = pc.match_substring_regex(cells, _pattern(decimal, thousands))
    cells = pc.if_else(fits, cells, pa.scalar(None, pa.string()))
    cells = pc.replace_substring_regex(cells, f"[{thousands}{_SPACING}]", "")
    return _floats(pc.replace_substring(cells, ",", "."))


def _floats(cells: pa.ChunkedArray) -> Floats:
    return np.asarray(cells.cast(pa.float64()).to_numpy(), np.float64)
