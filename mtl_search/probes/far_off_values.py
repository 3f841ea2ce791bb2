"""Finds values such as -999 at either end of a column, which may stand for a missing one."""

import re
from collections.abc import Iterator

import numpy as np

from mtl_search.core.evidence import FarOffValue
from mtl_search.core.table_words import number_label
from mtl_search.tabular.files.columns import Labels
from mtl_search.tabular.files.numerals import Floats

_NINES = re.compile(r"-9|-?(9+[789]|7{3,}|8{3,})(\.9+)?|-9\.9+|-?3276[78]|65535")
_ROUND = re.compile(r"-[1-9]0*")
_MOST_MARKERS = 3
"""At one end of a column, as in 97, 98 and 99."""
_FEWEST_REPEATS, _FREQUENT = 3, 10
_CONTINUOUS = 10
"""Different values. Fewer may be the levels of a design, such as 1, 10 and 1000."""


def far_off_values(column: str, read: Floats | Labels) -> Iterator[FarOffValue]:
    values = _numbers(read)
    markers = _markers(values)
    for marker in markers:
        rows, others = int((values == marker).sum()), values[~np.isin(values, markers)]
        yield FarOffValue(
            column, marker, rows, rows / len(values), (float(others.min()), float(others.max()))
        )


def _numbers(values: Floats | Labels) -> Floats:
    if not isinstance(values, Labels):
        return values[~np.isnan(values)]
    if not all(re.fullmatch(r"-?\d{1,15}", name) for name in values.names):
        return np.empty(0)
    return np.array(values.names, np.float64)[values.codes[values.codes >= 0]]


def _markers(values: Floats) -> list[float]:
    distinct, counts = np.unique(values, return_counts=True)
    markers = []
    for inwards in (slice(None), slice(None, None, -1)):
        ordered, repeats = distinct[inwards], counts[inwards]
        found: list[float] = []
        for outer in range(1, min(_MOST_MARKERS, len(ordered) - 2) + 1):
            far = [
                value
                for value, rows in zip(ordered[:outer].tolist(), repeats.tolist(), strict=False)
                if _is_marker(value, rows, ordered[outer:])
            ]
            # Only a gap behind a marker counts: a cap has the tail of the data close by.
            if ordered[outer - 1] in far:
                found = far
        markers += found
    return markers


def _is_marker(value: float, rows: int, others: Floats) -> bool:
    """`others` are the column's other values, each once, from the nearest on."""
    label = number_label(value)
    nines = _NINES.fullmatch(label) is not None
    if value == 0 or rows < (1 if nines and abs(value) >= 999 else 2 if nines else _FEWEST_REPEATS):
        return False
    gap = abs(others[0] - value)
    # The far end is trimmed, as it may have markers of its own.
    reach = abs(others[-1 - min(_MOST_MARKERS, len(others) // 4)] - others[0])
    only_negative = value < 0 <= others[0]
    round_negative = value < 0 and (nines or _ROUND.fullmatch(label) is not None)
    if only_negative and nines and value <= -99:
        return True
    if len(others) < _CONTINUOUS:
        is_a_code = nines or (only_negative and round_negative)
        return bool(is_a_code and (others == others.round()).all() and gap >= (2 if value < 0 else 5) * reach)
    if only_negative and round_negative:
        spacing = abs(others[_CONTINUOUS - 1] - others[0]) / (_CONTINUOUS - 1)
        return bool(gap >= max(10 * spacing, abs(others[len(others) // 2] - others[0]) / 4))
    # A long tail leaves wide gaps by chance, but seldom before a value that is frequent or looks like a code.
    return bool(gap >= (1 if round_negative else 2 if nines or rows >= _FREQUENT else 4) * reach)
