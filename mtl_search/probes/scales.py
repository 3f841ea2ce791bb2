"""Compares how large the numbers of each split are. This needs no torch."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from mtl_search.core.evidence import ScaleGap
from mtl_search.core.scoring import Floats

# Inputs may drift further in a sound project, as a running total does under a split by time.
TARGET_RATIO, INPUT_RATIO = 6, 15
_FEWEST_SAMPLES, _STANDARD_ERRORS = 8, 6


def scale_gaps(what: str, by_split: Mapping[str, Floats], least_ratio: float) -> list[ScaleGap]:
    """The pairs of splits whose typical sizes lie further apart than their samples' spread explains."""
    logs = {split: np.log(np.abs(each[np.isfinite(each) & (each != 0)])) for split, each in by_split.items()}
    enough = [split for split, each in logs.items() if len(each) >= _FEWEST_SAMPLES]
    gaps = []
    for first, second in combinations(enough, 2):
        one, other = logs[first], logs[second]
        error = np.sqrt(one.var() / len(one) + other.var() / len(other))
        if abs(one.mean() - other.mean()) > max(np.log(least_ratio), _STANDARD_ERRORS * error):
            gaps.append(
                ScaleGap(what, (first, second), (float(np.exp(one.mean())), float(np.exp(other.mean()))))
            )
    return gaps
