"""Δm, the mean relative loss against single-task references (Maninis et al., 2019)."""

import math
from collections.abc import Mapping
from typing import TypeVar

from mtl_search.core.errors import InputError

Key = TypeVar("Key")


def delta_m(
    values: Mapping[Key, float], reference: Mapping[Key, float], higher_is_better: Mapping[Key, bool]
) -> float:
    """100 × the mean over metrics of ±(value − reference) / |reference|. Lower is better.

    The mean is flat over metrics, not over tasks. Dividing by the reference's magnitude keeps an improvement
    negative where the reference is, as a log-likelihood can be.
    """
    if not values:
        raise InputError("`values` is empty; Δm needs at least one metric")
    for name, mapping in (("reference", reference), ("higher_is_better", higher_is_better)):
        if mapping.keys() != values.keys():
            raise InputError(f"`{name}` has the metrics {list(mapping)}; expected {list(values)}")
    total = 0.0
    for metric, value in values.items():
        check_reference(reference[metric], f"the reference for {metric}")
        change = (value - reference[metric]) / abs(reference[metric])
        total += -change if higher_is_better[metric] else change
    return 100 * total / len(values)


def delta_m_name(*, is_weighted: bool, is_joint: bool) -> str:
    """What every output calls the score. Only the paper's is a plain "Δm"."""
    return f"{'weighted ' * is_weighted}Δm{' against equal weights' * is_joint}"


def check_reference(value: float, what: str, fix: str = "") -> None:
    if value == 0 or not math.isfinite(value):
        raise InputError(f"{what} is {value:g}, and Δm divides by it. {fix}".rstrip())
