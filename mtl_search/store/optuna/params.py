"""The Optuna distributions that cover a study's params."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

_LOGARITHMIC = ("lr", "temperature", "weight_decay")


def as_param(value: Any) -> Any:
    """Optuna's choices are scalars, so a list or a mapping is shown as its JSON."""
    return json.dumps(value) if isinstance(value, list | dict) else value


def distributions(params: Iterable[Mapping[str, Any]]) -> dict[str, BaseDistribution]:
    """One distribution for each name, the same for all trials, so that the dashboard can compare them."""
    values: dict[str, list[Any]] = {}
    for each in params:
        for name, value in each.items():
            values.setdefault(name, []).append(as_param(value))
    return {name: _covering(name, found) for name, found in values.items()}


def _covering(name: str, values: list[Any]) -> BaseDistribution:
    kinds = set(map(type, values))
    if kinds == {int}:
        return IntDistribution(min(values), max(values))
    if kinds <= {int, float}:
        return FloatDistribution(min(values), max(values), log=name in _LOGARITHMIC and min(values) > 0)
    return CategoricalDistribution(sorted(set(values), key=repr))
