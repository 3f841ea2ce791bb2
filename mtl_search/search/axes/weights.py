"""`RunConfig.weights`: fixed task weights that sum to 1."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.axes.base import Dimension, Draw, MethodAxis, RaceSize, Span
from mtl_search.search.axes.line import MOST_STEPS
from mtl_search.search.axes.simplex import Simplex, refined_weights, weight_grid
from mtl_search.search.bracket import Bracket
from mtl_search.search.grids import tidy
from mtl_search.search.race import constants
from mtl_search.search.race.constants import RunCounts
from mtl_search.spec import limits
from mtl_search.spec.places import Places
from mtl_search.spec.ranges import Range
from mtl_search.spec.search_space import Scalarization

# A sampler draws each task's weight as a share of the heaviest one's.
_SHARE = Range(low=0.01, high=1, log=True)
_DRAWN_DIGITS = 3


class Weights(MethodAxis):
    moves_with_decay = True  # a lighter weight acts on a task's head as a stronger decay does

    def __init__(self, steps: Scalarization, tasks: Sequence[str], *, widens: bool, is_raced: bool) -> None:
        self._steps, self._tasks, self._widens, self._is_raced = steps, tasks, widens, is_raced
        self._simplex, self._losses = Simplex.of(steps, tasks), np.ones(len(tasks))

    def describe(self) -> Any:
        return [self._steps.step, self._steps.refine_step]

    @property
    def size(self) -> int:
        return math.comb(round(1 / self._steps.step) - 1, len(self._tasks) - 1)

    def check_grid(self, places: Places) -> None:
        step, refine_step, tasks = self._steps.step, self._steps.refine_step, len(self._tasks)
        if not 0 < self.size <= limits.WEIGHT_GRID_POINTS:
            reason = (
                f"the weight grid for {tasks} tasks at step {step:g} has {self.size:,} points, too large to train "
                f"(limit {limits.WEIGHT_GRID_POINTS:,}). Use a larger step,"
                if self.size
                else f"{tasks} tasks cannot have positive weights in steps of {step:g} that sum to 1, and a finer "
                "weight grid soon grows too large to train. Use a smaller step,"
            )
            message = f"{reason} remove scalarization from `methods`, or use `search.strategy: fast`."
            raise places.error("search", "scalarization", "step", message=message)
        if (
            refine_step
            and (2 * math.ceil(step / refine_step) - 1) ** (tasks - 1) > 10 * limits.WEIGHT_GRID_POINTS
        ):
            message = f"the refined weight grid for {tasks} tasks is too large to train. Use a larger step, or null."
            raise places.error("search", "scalarization", "refine_step", message=message)

    def runs(self, run: RunConfig) -> list[RunConfig]:
        return [replace(run, weights=weights) for weights in weight_grid(self._tasks, self._steps.step)]

    def refinement(self, centre: RunConfig) -> list[RunConfig]:
        if not self._steps.refine_step:
            return [centre]
        grid = refined_weights(_weights(centre), self._steps.step, self._steps.refine_step)
        return [replace(centre, weights=weights) for weights in grid]

    def holds(self, run: RunConfig) -> bool:
        return self._simplex.nearest(run, np.array([_weights(run)[task] for task in self._tasks])) == run

    def onward(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        """Halve each weight that is as small as the grid allows, and the smallest that its task has had."""
        weights, units = _weights(leader), self._simplex.units
        light = [
            task
            for task, weight in weights.items()
            if units
            and 0.5**MOST_STEPS < round(weight * units, 6) <= 1
            and weight == min(_weights(run)[task] for run in tried)
        ]
        if not self._widens or not 0 < len(light) < len(weights):
            return ()
        taken = sum(weights[task] for task in light)
        rest = (1 - taken / 2) / (1 - taken)
        return [
            replace(leader, weights={t: tidy(w * (0.5 if t in light else rest)) for t, w in weights.items()})
        ]

    def spans(self, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterator[Span]:
        task, weight = min(_weights(winner).items(), key=lambda each: each[1])
        shares, units = [_weights(run)[task] for run in tried], self._simplex.units
        if self._is_raced:
            # A race tries few of the grid's points, so the grid's own ends count too.
            shares = [*shares, tidy(1 / units), tidy(1 - (len(self._tasks) - 1) / units)] if units else []
        yield Span(f"weight of {task}", weight, shares, "Use finer `search.scalarization` steps.")

    def dimensions(self) -> dict[str, Dimension]:
        return {f"weight_{task}": _SHARE for task in self._tasks}

    def drawn(self, run: RunConfig, draw: Draw) -> RunConfig:
        total = sum(draw[name] for name in self.dimensions())
        weights = {task: float(f"{draw[f'weight_{task}'] / total:.{_DRAWN_DIGITS}g}") for task in self._tasks}
        return replace(run, weights=weights)

    def typical(self, run: RunConfig) -> RunConfig:
        return replace(run, weights=dict.fromkeys(self._tasks, 1 / len(self._tasks)))

    def extremes(self, run: RunConfig) -> list[RunConfig]:
        return [Simplex(self._tasks, None).nearest(run, np.arange(1.0, len(self._tasks) + 1))]

    def race_size(self) -> RaceSize:
        if (groups := self._simplex.groups) == 1:
            return RaceSize(1)
        # Of two tasks, one is made heavier by making the other lighter.
        moves = constants.WEIGHT_SWEEPS * (2 if groups == 2 else 2 * groups)
        most, share = (
            constants.MOST_FIRST_WEIGHTS.plus(RunCounts(moves, moves)),
            constants.USUAL_SHARE_OF_WEIGHTS,
        )
        usual = RunCounts(share.first * most.first, share.second * most.second)
        return RaceSize(math.inf, constants.WEIGHTS_KEPT, usual, most)

    def centre(self, run: RunConfig) -> RunConfig:
        return self._simplex.nearest(run, np.ones(len(self._tasks)))

    def entrants(self, bracket: Bracket, leader: RunConfig, until: int) -> list[RunConfig]:
        self._losses = bracket.losses(leader, until)[-1]
        return self._simplex.against_losses(leader, self._losses)

    def neighbours(
        self, bracket: Bracket, leader: RunConfig, tried: Sequence[RunConfig]
    ) -> Iterable[RunConfig]:
        return self._simplex.moves(leader, tried, self._losses)

    def guess(self, run: RunConfig, losses: Floats) -> RunConfig:
        return next(iter(self._simplex.against_losses(run, losses[-1])), self.centre(run))

    def adjacent(self, run: RunConfig, losses: Floats) -> list[RunConfig]:
        return self._simplex.moves(run, [], losses[-1])


def shares_of(run: RunConfig) -> Draw:
    """The draw that gives a run's weights, if it has any."""
    weights = run.weights or {}
    return {f"weight_{task}": _SHARE.rounded(each / max(weights.values())) for task, each in weights.items()}


def _weights(run: RunConfig) -> Mapping[str, float]:
    assert run.weights is not None
    return run.weights
