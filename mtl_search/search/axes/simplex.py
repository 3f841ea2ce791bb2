"""Task weights that sum to 1: their grid, and moves between them that need not list it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise, product
from typing import Self

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.grids import steps_within, tidy
from mtl_search.search.race.constants import LOSS_POWERS, WEIGHT_FACTORS, WEIGHT_GROUPS
from mtl_search.spec.search_space import Scalarization

_LEVELS_PER_DOUBLING = 4
_MOST_DOUBLINGS = 20
_MOST_REPEATS = 8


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
    reach = steps_within(1 / round(1 / step), refine_step)
    for offsets in product(range(-reach, reach + 1), repeat=len(centre) - 1):
        if abs(sum(offsets)) <= reach:
            moves = zip(centre.items(), (*offsets, -sum(offsets)), strict=True)
            yield {task: tidy(weight + offset * refine_step) for (task, weight), offset in moves}


@dataclass(frozen=True)
class Simplex:
    """Positive weights that sum to 1: multiples of 1 / `units`, or with no `units`, in ratios of 1.19^n."""

    tasks: Sequence[str]
    units: int | None

    @classmethod
    def of(cls, scalarization: Scalarization, tasks: Sequence[str]) -> Self:
        """The study's finest grid, unless it is too coarse to tell so many tasks apart."""
        units = round(1 / (scalarization.refine_step or scalarization.step))
        return cls(tasks, units if units >= 2 * (len(tasks) - 1) else None)

    @property
    def groups(self) -> int:
        return min(len(self.tasks), WEIGHT_GROUPS)

    def nearest(self, run: RunConfig, proportions: Floats) -> RunConfig:
        if self.units is None:
            doublings = np.log2(proportions / proportions.max()).clip(-_MOST_DOUBLINGS)
            shares = 2 ** (np.round(doublings * _LEVELS_PER_DOUBLING) / _LEVELS_PER_DOUBLING)
        else:
            exact = self.units * proportions / proportions.sum()
            shares = np.round(exact).clip(1)
            while excess := np.sign(shares.sum() - self.units):
                error = np.where(shares > excess, excess * (shares - exact), -np.inf)
                shares[error.argmax()] -= excess
        weights = map(tidy, shares / shares.sum())
        return replace(run, weights=dict(zip(self.tasks, weights, strict=True)))

    def against_losses(self, run: RunConfig, losses: Floats) -> list[RunConfig]:
        """Weights that are powers of 1 / loss, which undo the tasks' different scales by degrees."""
        sizes = abs(losses)
        if not sizes.any():
            return []
        sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]))
        relative = (sizes / sizes.max()).clip(2.0**-_MOST_DOUBLINGS)
        return [self.nearest(run, relative**-power) for power in LOSS_POWERS]

    def moves(self, leader: RunConfig, tried: Sequence[RunConfig], losses: Floats) -> list[RunConfig]:
        """Each group of tasks made heavier and lighter, by the largest factor that gives an untried run.

        A group is one task, or among many tasks, several whose losses are alike.
        """
        groups = np.array_split(np.argsort(losses, kind="stable"), self.groups)
        for factor in WEIGHT_FACTORS:
            moved = (run for group in groups for run in self._both_ways(leader, group.tolist(), factor))
            if untried := [run for run in moved if run not in tried]:
                return untried
        return []

    def _both_ways(self, run: RunConfig, group: list[int], factor: float) -> Iterator[RunConfig]:
        """A factor that is too small to reach the grid's next point is applied again."""
        assert run.weights is not None
        for each in (factor, 1 / factor):
            proportions = np.array([run.weights[task] for task in self.tasks])
            for _ in range(_MOST_REPEATS):
                proportions[group] *= each
                if (moved := self.nearest(run, proportions)) != run:
                    yield moved
                    break
