"""Read a column of dates, or of numbers that count time."""

import re

import numpy as np
import pandas as pd

from mtl_search.core.words import quoted
from mtl_search.tabular.files.columns import ColumnReader, Labels
from mtl_search.tabular.files.numerals import Floats

_YEAR_LAST = re.compile(r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b,?")
_HAS_YEAR = r"\d{4}|\d[- ][A-Za-z]{3,9}[- ]\d\d"
_FIX = "Write dates as 2024-01-31 or 2024-01-31 18:00."


def read_times(reader: ColumnReader, name: str) -> Floats:
    """Numbers that rise with the time, and NaN where it is missing."""
    values = reader.read(name, None)
    if not isinstance(values, Labels):
        return values
    readings = [_ranks(values.names, day_first) for day_first in (True, False)]
    ranks, other = sorted(readings, key=lambda reading: np.isnan(reading).sum())
    if np.isnan(ranks).any():
        code = int(np.isnan(ranks).argmax())
        problem = f"{quoted(values.names[code])} is neither a date nor a number. {_FIX}"
        raise reader.cells.error(name, problem, int((values.codes == code).argmax()))
    if not np.isnan(other).any() and (ranks != other).any():
        problem = f"the dates' order depends on whether the day or the month comes first. {_FIX}"
        raise reader.cells.error(name, problem)
    return np.append(ranks, np.nan)[values.codes]


def _ranks(texts: list[str], day_first: bool) -> Floats:
    """pandas would choose between day and month anew for each date, so the year is put first for it."""

    def year_first(date: re.Match[str]) -> str:
        day, month = (date[1], date[2]) if day_first else (date[2], date[1])
        century = "" if len(date[3]) == 4 else "20" if date[3] < "69" else "19"
        return f"{century}{date[3]}-{month:0>2}-{day:0>2}" if int(month) <= 12 else ""

    dates = pd.Series([_YEAR_LAST.sub(year_first, text) for text in texts], dtype=str)
    times = pd.to_datetime(dates.where(dates.str.contains(_HAS_YEAR)), "coerce", format="mixed", utc=True)
    return np.asarray(times.rank(method="dense"), np.float64)
