"""The paired t-test. SciPy has it, but takes longer to import than `results` may take in all."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev


def paired_p_value(differences: Sequence[float]) -> float:
    """The one-sided p-value for a mean difference above 0, from two or more pairs."""
    mean, spread = fmean(differences), stdev(differences)
    if spread == 0:
        return 0.0 if mean > 0 else 1.0
    return upper_tail(mean / spread * math.sqrt(len(differences)), len(differences) - 1)


def upper_tail(t: float, freedom: int) -> float:
    """P(T > t) for Student's t, by the finite series that whole degrees of freedom have."""
    angle = math.atan(t / math.sqrt(freedom))
    is_odd = freedom % 2
    term, series = math.cos(angle) if is_odd else 1.0, 0.0
    for power in range(is_odd, freedom - 1, 2):
        series += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    central = math.sin(angle) * series
    if is_odd:
        central = (angle + central) * 2 / math.pi
    return min(1.0, max(0.0, (1 - central) / 2))
