"""The grids of temperatures and task weights."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, pairwise, product

_TOLERANCE = 1e-9


def tidy(value: float) -> float:
    """Drop floating-point dust, so that a value reached in two ways names one run."""
    return float(f"{value:.12g}")


def cut_epoch(at: float, epochs: int) -> int:
    """How many epochs a run has trained when its cohort is ranked."""
    return max(1, math.ceil(at * epochs - _TOLERANCE))


def _steps_within(distance: float, step: float) -> int:
    """How many steps fit strictly inside `distance`."""
    return math.ceil(distance / step - _TOLERANCE) - 1


def refined_temperatures(grid: Sequence[float], centre: float, step: float) -> list[float]:
    """Steps from `centre` towards its neighbours; at an edge, as far outward as inward, and above 0."""
    below = [centre - value for value in grid if value < centre]
    above = [value - centre for value in grid if value > centre]
    if not below and not above:
        return [centre]
    down, up = min(min(below or above), centre), min(above or below)
    offsets = range(-_steps_within(down, step), _steps_within(up, step) + 1)
    return [tidy(centre + offset * step) if offset else centre for offset in offsets]


def weight_grid(tasks: Sequence[str], step: float) -> Iterator[dict[str, float]]:
    """All positive weights in steps of `step` that sum to 1."""
    units = round(1 / step)
    for cuts in combinations(range(1, units), len(tasks) - 1):
        shares = (high - low for low, high in pairwise((0, *cuts, units)))
        yield {task: tidy(share / units) for task, share in zip(tasks, shares, strict=True)}


def refined_weights(
    centre: Mapping[str, float], step: float, refine_step: float
) -> Iterator[dict[str, float]]:
    """The weights that sum to 1 and lie less than `step` from `centre` in every task."""
    reach = _steps_within(1 / round(1 / step), refine_step)
    for offsets in product(range(-reach, reach + 1), repeat=len(centre) - 1):
        if abs(sum(offsets)) <= reach:
            moves = zip(centre.items(), (*offsets, -sum(offsets)), strict=True)
            yield {task: tidy(weight + offset * refine_step) for (task, weight), offset in moves}
