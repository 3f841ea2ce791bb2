"""Tells whether an edited study can use the runs of the study that it was."""

import json
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from mtl_search.spec.study import Study


def incomparable(old: Study, new: Study) -> list[str]:
    """Each change that makes old runs incomparable, as "field: old -> new"."""
    before, after = _flat(_identity(old)), _flat(_identity(new))
    return [
        f"{field}: {before.get(field, 'not set')} -> {after.get(field, 'not set')}"
        for field in before | after
        if before.get(field) != after.get(field)
    ]


def _identity(study: Study) -> dict[str, Any]:
    identity = study.model_dump(mode="json", include={"name", "problem", "epochs", "seed", "protocol"})
    identity["definitions"] = study.definitions
    if study.protocol == "fixed":
        identity["average_last"] = study.average_last
    problem = identity["problem"]
    for name in study.problem.reading_fields:
        problem.pop(name, None)
    # Data and code may move.
    for name in study.problem.path_fields:
        problem[name] = problem[name] and "a path"
    for name in problem.keys() & {"function", "trainer", "factory"}:
        problem[name] = PurePath(problem[name]).name
    return identity


def _flat(data: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for name, value in data.items():
        if isinstance(value, Mapping):
            flat |= _flat(value, f"{prefix}{name}.")
        else:
            whole = isinstance(value, float) and value.is_integer()
            flat[prefix + name] = json.dumps(int(value) if whole else value, ensure_ascii=False)
    return flat
