"""Places UW-SO's temperatures from the task losses of short runs with equal weights."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search import grids
from mtl_search.spec.search_space import Temperature
from mtl_search.spec.study import Study

EQUAL_WEIGHTS = 1e16
"""A temperature at which the weights are equal in float32, for any loss above 1e-8."""

_STEP = 2 ** (1 / 3)
_STEPS = range(-24, 31)
_WARM_STEP = 18
_ANCHOR_SHARE = 0.5
_NO_LOSS = 1e-30
_FIRST_OF_A_GRID = 5


def is_placed(study: Study) -> bool:
    """Whether the search chooses the temperatures. `fast` takes the default grid for `auto`."""
    temperature, default = study.search.temperature, Temperature()
    if temperature == "auto":
        return True
    is_default = sorted(temperature.grid) == default.grid and temperature.refine_step == default.refine_step
    return is_default and study.search.strategy == "fast"


def anchor(losses: Floats) -> float:
    """A first guess at the best temperature, from a probe's losses (epoch × task): half the largest 1 / loss.

    The task with the smallest loss is the one that takes all the weight when training collapses. Unlike the
    spread of 1 / loss, its own value cannot pass through zero. The median over the probe's second half passes
    over an epoch in which it explodes.
    """
    sizes = (abs(row)[abs(row) > _NO_LOSS] for row in losses[len(losses) // 2 :])
    largest = [1 / each.min() for each in sizes if len(each)]
    return _ANCHOR_SHARE * float(np.median(largest)) if largest else 1.0


@dataclass(frozen=True)
class Ladder:
    """The temperatures that a search may try, ascending; those it tries first; one with near-equal weights."""

    values: Sequence[float]
    first: Sequence[float]
    warm: float

    @classmethod
    def around(cls, centre: float, first_steps: Sequence[int]) -> Self:
        """Steps of 1.26x, from 1/256 of `centre` to 1024 times it."""
        values = {step: grids.tidy(centre * _STEP**step) for step in _STEPS}
        return cls(list(values.values()), [values[step] for step in first_steps], values[_WARM_STEP])

    @classmethod
    def of_grid(cls, temperature: Temperature) -> Self:
        """Every temperature that the paper's search could reach from this grid."""
        grid, values = sorted(temperature.grid), set(temperature.grid)
        if temperature.refine_step:
            for centre in grid:
                values.update(grids.refined_temperatures(grid, centre, temperature.refine_step))
        targets = np.geomspace(grid[0], grid[-1], _FIRST_OF_A_GRID)
        spread_out = {grid[int(abs(np.log(np.array(grid) / target)).argmin())] for target in targets}
        return cls(sorted(values), grid if len(grid) <= _FIRST_OF_A_GRID else sorted(spread_out), grid[-1])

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
