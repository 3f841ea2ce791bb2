"""The arithmetic of grids and cuts, which floating-point dust must not move."""

import math

_TOLERANCE = 1e-9


def tidy(value: float) -> float:
    """Drop floating-point dust, so that a value reached in two ways names one run."""
    return float(f"{value:.12g}")


def cut_epoch(at: float, epochs: int) -> int:
    """How many epochs a run has trained when its cohort is ranked."""
    return max(1, math.ceil(at * epochs - _TOLERANCE))


def cut_after(warm_up: int, at: float, epochs: int) -> int:
    """The same, where `at` is a share of the epochs that follow a warm-up."""
    return min(epochs, warm_up + cut_epoch(at, max(1, epochs - warm_up)))


def steps_within(distance: float, step: float) -> int:
    """How many steps fit strictly inside `distance`."""
    return math.ceil(distance / step - _TOLERANCE) - 1


def share_of(share: float, epochs: int) -> int:
    return max(1, round(share * epochs))
