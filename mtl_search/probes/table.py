"""Probes a table while its cells are at hand. This needs no torch, so `init` runs it too."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mtl_search.core.errors import InputError
from mtl_search.core.evidence import (
    ClassCounts,
    FarOffValue,
    IdColumn,
    IdKind,
    ScaleGap,
    TableProfile,
    TimeColumn,
)
from mtl_search.core.words import number_label, quoted
from mtl_search.probes.scales import INPUT_RATIO, TARGET_RATIO, scale_gaps
from mtl_search.tabular.dataset import TableData
from mtl_search.tabular.files.columns import ColumnReader, Labels, Values
from mtl_search.tabular.files.numerals import Floats
from mtl_search.tabular.files.times import read_times
from mtl_search.tabular.splitting import SPLITS, TEST, TRAIN
from mtl_search.tabular.targets import NO_CLASS, Classification, class_counts

_SUBJECT = (
    "subj(ect)?|patient|participant|person|individual|volunteer|respondent|proband|user|customer|client|speaker|"
    "writer|student|player|athlete|driver|employee|household|family|donor|animal|mouse|rat|specimen|device|"
    "machine|engine|unit|session|sujet|sujeto|paciente"
)
_NAMES_A_SUBJECT = re.compile(rf"({_SUBJECT}) ?(id|identifier|no|nr|nbr|num|number|code|key|name)?")
_NAMES_AN_IDENTIFIER = re.compile(r"(.* )?(id|identifier|[psu]id|[ug]uid)|id .*")
_NAMES_A_CATEGORY = re.compile(r"\b(type|class|category|status|kind|level|year|month|week|day|hour)\b")
_SERIAL = re.compile(r"([^\W\d]+[ _#-]?)\d+|[0-9a-f]{8}[0-9a-f-]{8,}")

_NAMES_A_TIME = re.compile(
    r"(unix |epoch )?((date ?)?time( ?stamp)?|date|year|quarter|month|week|day|hour)( \w{1,4})?"
)
_MOST_TIMES = 50_000
"""The first rows show the order, and dates are slow to read."""

_NINES = re.compile(r"-9|-?(9+[789]|7{3,}|8{3,})(\.9+)?|-9\.9+|-?3276[78]|65535")
_ROUND = re.compile(r"-[1-9]0*")
_MOST_MARKERS = 3
"""At one end of a column, as in 97, 98 and 99."""
_FEWEST_REPEATS, _FREQUENT = 3, 10
_CONTINUOUS = 10
"""Different values. Fewer may be the levels of a design, such as 1, 10 and 1000."""


def profile_table(data: TableData) -> TableProfile:
    far_off = [each for name, values in data.columns.items() for each in _far_off_values(name, values)]
    is_random = not data.options.split.columns()
    id_columns = list(_id_columns(data)) if is_random else []
    time_columns = list(_time_columns(data)) if is_random else []
    missing = list(map(str, data.options.missing))
    gaps = [] if is_random else list(_scale_gaps(data))
    return TableProfile(missing, far_off, id_columns, list(_class_counts(data)), time_columns, gaps)


def _scale_gaps(data: TableData) -> Iterator[ScaleGap]:
    targets = {data.reader.cells.find(task, "targets") for task in data.targets}
    for name, values in data.columns.items():
        if not isinstance(values, Labels):
            by_split = {split: values[data.splits == index] for index, split in enumerate(SPLITS)}
            yield from scale_gaps(quoted(name), by_split, TARGET_RATIO if name in targets else INPUT_RATIO)


def _time_columns(data: TableData) -> Iterator[TimeColumn]:
    """Columns of dates, and those whose name says that they count time."""
    cells = data.reader.cells.keep(np.arange(len(data.splits)) < _MOST_TIMES)
    reader = ColumnReader(cells, data.options)
    targets = {cells.find(task, "targets") for task in data.targets}
    for name in cells.columns:
        if name in targets or not (_NAMES_A_TIME.fullmatch(_words(name)) or reader.holds_dates(name)):
            continue
        try:
            times = read_times(reader, name)
        except InputError:
            continue
        times = times[~np.isnan(times)]
        later, earlier = int((np.diff(times) > 0).sum()), int((np.diff(times) < 0).sum())
        share = max(later, earlier) / max(later + earlier, 1)
        correlation, task = max((_serial_correlation(data, task), task) for task in data.targets)
        yield TimeColumn(name, len(times), len(np.unique(times)), share, task, correlation)


def _serial_correlation(data: TableData, task: str) -> float:
    """Between each row and the next: of a quantity's ranks, or of being in the commonest class."""
    values = data.encoded_targets[task][:_MOST_TIMES]
    if isinstance(data.targets[task], Classification):
        values = values[values != NO_CLASS] == 0
    ranks = pd.Series(values).dropna().rank().to_numpy()
    centred = ranks - (len(ranks) + 1) / 2
    return float(centred[1:] @ centred[:-1] / (centred @ centred or 1))


def _class_counts(data: TableData) -> Iterator[ClassCounts]:
    for task, target in data.targets.items():
        if isinstance(target, Classification):
            rows = {
                name: class_counts(target, data.encoded(task, i)).tolist() for i, name in enumerate(SPLITS)
            }
            yield ClassCounts(task, data.options.metric(task), target.classes, target.positive, rows)


def _id_columns(data: TableData) -> Iterator[IdColumn]:
    """Among all columns but the targets, used or not."""
    cells = data.reader.cells
    targets = {cells.find(task, "targets") for task in data.targets}
    for name, column in cells.columns.items():
        if name in targets or not (kind := _id_kind(name, column[:200].drop_null().to_pylist())):
            continue
        try:
            subjects = data.reader.labels(name)
        except InputError:
            continue  # An ignored column need not be readable.
        known = subjects.codes[(data.splits == TRAIN) & (subjects.codes >= 0)]
        seen_share = float(np.isin(subjects.codes[data.splits == TEST], known).mean())
        yield IdColumn(name, kind, len(subjects.names), seen_share)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def _id_kind(name: str, first_cells: list[str | float]) -> IdKind | None:
    words = _words(name)
    cells = [str(cell) for cell in first_cells]
    has_decimals = any(re.search(r"\d[.,]\d*[1-9]$", cell) for cell in cells)
    if not cells or has_decimals or _NAMES_A_CATEGORY.search(words):
        return None
    if named := _NAMES_A_SUBJECT.fullmatch(words):
        # A bare `subject` or `unit` may hold "maths" or "kg".
        coded = named.group(3) or any(character.isdigit() for character in cells[0])
        return "subject" if coded else "serial"
    if _NAMES_AN_IDENTIFIER.fullmatch(words):
        return "identifier"
    prefixes = {serial.group(1) if (serial := _SERIAL.fullmatch(cell)) else False for cell in cells}
    return "serial" if len(prefixes) == 1 and False not in prefixes else None


def _far_off_values(column: str, read: Values) -> Iterator[FarOffValue]:
    """Values such as -999 at either end of a column, which may be markers of a missing one."""
    values = _numbers(read)
    markers = _markers(values)
    for marker in markers:
        rows, others = int((values == marker).sum()), values[~np.isin(values, markers)]
        span = (float(others.min()), float(others.max()))
        yield FarOffValue(column, marker, rows, rows / len(values), span)


def _numbers(values: Values) -> Floats:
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
