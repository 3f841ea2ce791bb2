"""Probes a table while its cells are at hand. This needs no torch, so `init` runs it too."""

import re
from collections.abc import Iterator

import numpy as np

from mtl_search.core.errors import InputError
from mtl_search.core.evidence import ClassCounts, IdColumn, IdKind, TableProfile
from mtl_search.probes.far_off_values import far_off_values
from mtl_search.tabular.dataset import TableData
from mtl_search.tabular.splitting import SPLITS, TEST, TRAIN
from mtl_search.tabular.targets import Classification, class_counts

_SUBJECT = (
    "subj(ect)?|patient|participant|person|individual|volunteer|respondent|proband|user|customer|client|speaker|"
    "writer|student|player|athlete|driver|employee|household|family|donor|animal|mouse|rat|specimen|device|"
    "machine|engine|unit|session|sujet|sujeto|paciente"
)
_NAMES_A_SUBJECT = re.compile(rf"({_SUBJECT}) ?(id|identifier|no|nr|nbr|num|number|code|key|name)?")
_NAMES_AN_IDENTIFIER = re.compile(r"(.* )?(id|identifier|[psu]id|[ug]uid)|id .*")
_NAMES_A_CATEGORY = re.compile(r"\b(type|class|category|status|kind|level|year|month|week|day|hour)\b")
_SERIAL = re.compile(r"([^\W\d]+[ _#-]?)\d+|[0-9a-f]{8}[0-9a-f-]{8,}")


def profile_table(data: TableData) -> TableProfile:
    far_off = [each for name, values in data.columns.items() for each in far_off_values(name, values)]
    is_random = data.options.split.column is None and data.options.split.group is None
    id_columns = list(_id_columns(data)) if is_random else []
    return TableProfile(list(map(str, data.options.missing)), far_off, id_columns, list(_class_counts(data)))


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


def _id_kind(name: str, first_cells: list[str | float]) -> IdKind | None:
    words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()
    cells = [str(cell) for cell in first_cells]
    if (
        not cells
        or _NAMES_A_CATEGORY.search(words)
        or any(re.search(r"\d[.,]\d*[1-9]$", cell) for cell in cells)
    ):
        return None
    if named := _NAMES_A_SUBJECT.fullmatch(words):
        # A bare `subject` or `unit` may hold "maths" or "kg".
        coded = named.group(3) or any(character.isdigit() for character in cells[0])
        return "subject" if coded else "serial"
    if _NAMES_AN_IDENTIFIER.fullmatch(words):
        return "identifier"
    prefixes = {serial.group(1) if (serial := _SERIAL.fullmatch(cell)) else False for cell in cells}
    return "serial" if len(prefixes) == 1 and False not in prefixes else None
