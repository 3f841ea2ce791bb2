"""Ladders of temperatures, and where the task losses place them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.grids import steps_within, tidy
from mtl_search.spec.search_space import Temperature

EQUAL_WEIGHTS = 1e16
"""A temperature at which the weights are equal in float32, for any loss above 1e-8."""

_STEP = 2 ** (1 / 3)
_STEPS = range(-24, 31)
# Ten temperatures, as in the paper: close together near the collapse, far apart where weights are near equal.
_GRID_STEPS = (-4, -2, -1, 0, 1, 2, 4, 7, 12, 18)
_ANCHOR_SHARE = 0.5
_NO_LOSS = 1e-30
_LAST_EPOCHS = 3


def refined_temperatures(grid: Sequence[float], centre: float, step: float) -> list[float]:
    """Steps from `centre` towards its neighbours; at an edge, as far outward as inward, and above 0."""
    below = [centre - value for value in grid if value < centre]
    above = [value - centre for value in grid if value > centre]
    if not below and not above:
        return [centre]
    down, up = min(min(below or above), centre), min(above or below)
    offsets = range(-steps_within(down, step), steps_within(up, step) + 1)
    return [tidy(centre + offset * step) if offset else centre for offset in offsets]


def anchor(losses: Floats) -> float:
    """A first guess at the best temperature, from a probe's losses (epoch × task): half the largest 1 / loss.

    The task with the smallest loss is the one that takes all the weight when training collapses. Unlike the
    spread of 1 / loss, its own value cannot pass through zero. The median over the probe's second half passes
    over an epoch in which it explodes.
    """
    sizes = (abs(row)[abs(row) > _NO_LOSS] for row in losses[len(losses) // 2 :])
    largest = [1 / each.min() for each in sizes if len(each)]
    return _ANCHOR_SHARE * float(np.median(largest)) if largest else 1.0


def spread_of(losses: Floats) -> float:
    """The spread of 1 / loss over the tasks, in the last epochs of `losses` (epoch × task).

    Where the losses are alike, one of them may yet run away, so it is at least half the largest 1 / loss.
    """
    sizes = np.median(abs(losses[-_LAST_EPOCHS:]), axis=0)
    inverse = 1 / sizes[sizes > _NO_LOSS]
    return float(max(np.ptp(inverse), inverse.max() / 2)) if len(inverse) else 1.0


@dataclass(frozen=True)
class Ladder:
    """The temperatures that a search may try, ascending, and the grid that it tries first."""

    values: Sequence[float]
    grid: Sequence[float]

    @classmethod
    def around(cls, centre: float) -> Self:
        """Steps of 1.26x, from 1/256 of `centre` to 1024 times it."""
        values = {step: tidy(centre * _STEP**step) for step in _STEPS}
        return cls(list(values.values()), [values[step] for step in _GRID_STEPS])

    @classmethod
    def of_grid(cls, temperature: Temperature, widened: Iterable[float]) -> Self:
        """Every temperature that the paper's search could reach from this grid."""
        grid, values = sorted(temperature.grid), set(widened)
        if temperature.refine_step:
            for centre in grid:
                values.update(refined_temperatures(grid, centre, temperature.refine_step))
        return cls(sorted(values), grid)

    def nearest(self, temperature: float) -> float:
        return self.values[int(abs(np.log(self.values) - np.log(temperature)).argmin())]

    @cached_property
    def _places(self) -> dict[float | None, int]:
        return {value: place for place, value in enumerate(self.values)}

    def moved(self, run: RunConfig, steps: int) -> RunConfig:
        """`run`, so many steps warmer, or at the ladder's end."""
        place = min(max(self._places[run.temperature] + steps, 0), len(self.values) - 1)
        return replace(run, temperature=self.values[place])

    def closing_in(self, leader: RunConfig, tried: Iterable[RunConfig]) -> Iterator[RunConfig]:
        """On each side of `leader`: halfway to the next run of its learning rate, or well beyond if there is none.

        Once that run is a single step away, it is the run itself.
        """
        places, own = self._places, self._places[leader.temperature]
        offsets = [
            places[r.temperature] - own for r in tried if r.lr == leader.lr and r.temperature in places
        ]
        for side in (-1, 1):
            ahead = min((side * offset for offset in offsets if side * offset > 0), default=None)
            behind = min((-side * offset for offset in offsets if side * offset < 0), default=0)
            yield self.moved(leader, side * max(1, 2 * behind if ahead is None else ahead // 2))
