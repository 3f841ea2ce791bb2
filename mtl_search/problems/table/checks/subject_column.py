"""A column that says whose row it is, under a split that scatters each subject's rows."""

import re
from collections.abc import Iterator

import numpy as np

from mtl_search.core.errors import InputError
from mtl_search.core.finding import Finding
from mtl_search.core.table_words import percent, quoted
from mtl_search.problems.table.checks.base import CheckedTable
from mtl_search.tabular.splitting import TEST, TRAIN

_SUBJECT = (
    "subj(ect)?|patient|participant|person|individual|volunteer|respondent|proband|user|customer|client|speaker|"
    "writer|student|player|athlete|driver|employee|household|family|donor|animal|mouse|rat|specimen|device|"
    "machine|engine|unit|session|sujet|sujeto|paciente"
)
_NAMES_A_SUBJECT = re.compile(rf"({_SUBJECT}) ?(id|identifier|no|nr|nbr|num|number|code|key|name)?")
_NAMES_AN_IDENTIFIER = re.compile(r"(.* )?(id|identifier|[psu]id|[ug]uid)|id .*")
_NAMES_A_CATEGORY = re.compile(r"\b(type|class|category|status|kind|level|year|month|week|day|hour)\b")
_SERIAL = re.compile(r"([^\W\d]+[ _#-]?)\d+|[0-9a-f]{8}[0-9a-f-]{8,}")
_FEWEST_SUBJECTS, _FEWEST_IDENTIFIERS, _FEWEST_SERIALS = 5, 10, 20
_LEAST_LEAK = 0.2


def check(table: CheckedTable) -> Iterator[Finding]:
    if table.options.split.column is not None or table.options.split.group is not None:
        return
    for name in table.other_columns:
        fewest = _fewest_subjects(name, table.reader.cells.columns[name][:200].drop_null().to_pylist())
        if fewest is None:
            continue
        try:
            subjects = table.reader.labels(name)
        except InputError:
            continue  # An ignored column need not be readable.
        known = subjects.codes[(table.splits == TRAIN) & (subjects.codes >= 0)]
        leak = float(np.isin(subjects.codes[table.splits == TEST], known).mean())
        if len(subjects.names) >= fewest and leak >= _LEAST_LEAK:
            yield Finding(
                "subject-column",
                "",
                f"{quoted(name)} looks like a subject's identifier: it has {len(subjects.names):,} values, and "
                f"{percent(leak)} of the test rows share theirs with a training row. The random split then "
                "scores subjects that the network has seen.",
                f"To score new ones, set `split: {{group: {quoted(name)}}}`.",
            )


def _fewest_subjects(name: str, first_cells: list[str | float]) -> int | None:
    """How many different values would make this column an identifier. The plainer its name, the fewer."""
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
        return _FEWEST_SUBJECTS if coded else _FEWEST_SERIALS
    if _NAMES_AN_IDENTIFIER.fullmatch(words):
        return _FEWEST_IDENTIFIERS
    prefixes = {serial.group(1) if (serial := _SERIAL.fullmatch(cell)) else False for cell in cells}
    return _FEWEST_SERIALS if len(prefixes) == 1 and False not in prefixes else None
