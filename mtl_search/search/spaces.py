"""Where a race looks for a method's own settings, on each kind of axis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.axes.base import Axes
from mtl_search.search.axes.ladder import (
    EQUAL_WEIGHTS,
    Ladder,
    LadderAxis,
    anchor,
    at_temperatures,
    spread_of,
)
from mtl_search.search.axes.simplex import SimplexAxis, WeightSpace
from mtl_search.search.axes.values import ValueAxes
from mtl_search.search.bracket import Allowance, Bracket, NoWinner
from mtl_search.search.grids import share_of
from mtl_search.search.halving import Field
from mtl_search.search.lines import MOST_STEPS, rate_line
from mtl_search.search.outlook import could_win, is_behind
from mtl_search.search.race import Race
from mtl_search.spec.study import Study

_SHARES_OF_THE_SPREAD = (0.4, 0.55, 0.8)
_MUCH_WARMER = 2
_NEAR_EQUAL = 4
_LADDER_RUNS = (11, 7)
_NONE = Field(0, 0, 0)
_SWEEPS = 2


class Space(ABC):
    centre: RunConfig
    """The run on which learning rates are compared first."""
    size: float
    usual: Field
    most: Field
    """The runs that it adds to those of the learning rates."""
    kept: int
    """The most that go on from the first rung."""

    @abstractmethod
    def entrants(self, leader: RunConfig, until: int) -> list[RunConfig]:
        """The first settings to try at the leader's learning rate."""

    @abstractmethod
    def neighbours(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        """The settings to try next, most promising first."""

    def hedges(self, leader: RunConfig, until: int) -> list[RunConfig]:
        """Runs that go on whatever their rank at `until`, because their kind gains late."""
        return []


def space_of(bracket: Bracket, study: Study, axes: Axes, start: RunConfig) -> Space:
    if isinstance(axes, LadderAxis):
        return _Temperatures(bracket, study, axes, start)
    if isinstance(axes, SimplexAxis):
        return _Weights(bracket, axes, start)
    assert isinstance(axes, ValueAxes)
    return _Values(axes, start)


class _Values(Space):
    def __init__(self, axes: ValueAxes, start: RunConfig) -> None:
        self._axes, self.centre = axes, axes.typical(start)
        steps = sum(len(line.values) - len(line.grid) for line in axes.lines)
        self.size = axes.size + steps
        self.kept = math.ceil(axes.size**0.5) + 1
        self.usual = Field(axes.size + 1, self.kept - 1, 0) if axes.size > 1 else _NONE
        outer = min(steps, MOST_STEPS)
        self.most = Field(axes.size + 3 + outer, self.kept + 2 + outer, 0) if axes.size > 1 else _NONE

    def entrants(self, leader: RunConfig, until: int) -> list[RunConfig]:
        return self._axes.grid(leader)

    def neighbours(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return self._axes.onward(leader, tried)


class _Temperatures(Space):
    """Making it trains the probe that places the ladder."""

    kept = 4

    def __init__(self, bracket: Bracket, study: Study, axis: LadderAxis, start: RunConfig) -> None:
        self._bracket, self._is_placed, self._near_equal = bracket, axis.is_placed, math.inf
        if axis.is_placed:
            self._ladder = Ladder.around(self._probe(study, start), ())
        else:
            self._ladder = Ladder.of_grid(axis.written, axis.line(study.search.widens).values)
        self.centre = replace(start, temperature=self._ladder.warm)
        self.size = len(self._ladder.values)
        self.usual, self.most = (Field(8, 6, 0), Field(*_LADDER_RUNS, 0)) if self.size > 1 else (_NONE, _NONE)

    def _probe(self, study: Study, start: RunConfig) -> float:
        """The losses' scale, from the first learning rate that is not lost."""
        rates, until = rate_line(study), stages.probe_length(study.epochs)
        order = [
            *(rate for rate in reversed(rates.values) if rate <= start.lr),
            *(rate for rate in rates.grid if rate > start.lr),
        ]
        runs = rates.at(replace(start, temperature=EQUAL_WEIGHTS), order)
        race = Race(self._bracket, stages.PROBE, Allowance(len(runs), len(runs) * until, [until], until))
        for run in runs:
            if race.rung([run], until):
                self._bracket.prune([run])
                return anchor(self._bracket.losses(run, until))
        raise NoWinner

    def entrants(self, leader: RunConfig, until: int) -> list[RunConfig]:
        """The best temperature tends to lie just above the collapse, which the spread of 1 / loss foretells."""
        spread = spread_of(self._bracket.losses(leader, min(until, share_of(0.5, leader.epochs))))
        self._near_equal = _NEAR_EQUAL * spread
        return at_temperatures(
            leader, [self._ladder.nearest(share * spread) for share in _SHARES_OF_THE_SPREAD]
        )

    def neighbours(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        """Around the best run but the centre, which lies far off. Between two that tie there is nothing to find."""
        bracket, warm = self._bracket, self.centre.temperature
        until = bracket.needs[leader.key].until
        others = [run for run in tried if run.temperature not in (warm, EQUAL_WEIGHTS)]
        if leader.temperature == warm and (alike := [run for run in others if run.lr == leader.lr]):
            until = min(bracket.needs[run.key].until for run in alike)
            leader = next(iter(bracket.ranked(alike, until)), leader)
        ceiling = _temperature(self.centre) if self._is_placed else math.inf
        if bracket.cost(centre := replace(leader, temperature=warm), until) == 0:
            if is_behind(bracket, leader, centre, until):
                others.append(centre)
            elif not is_behind(bracket, centre, leader, until):
                if _temperature(leader) > self._near_equal:
                    return ()
                ceiling = _temperature(leader)
        others += [] if self._is_placed else [self.centre]
        closer = self._ladder.closing_in(leader, [replace(run, lr=leader.lr) for run in others])
        return (run for run in closer if _temperature(run) < ceiling)

    def hedges(self, leader: RunConfig, until: int) -> list[RunConfig]:
        """Behind a much warmer leader, the coldest run that has not collapsed."""
        bracket = self._bracket
        colder = (run for run in bracket.runs() if _MUCH_WARMER * _temperature(run) < _temperature(leader))
        sound = (
            run for run in colder if bracket.cost(run, until) == 0 and could_win(bracket, run, leader, until)
        )
        return sorted(sound, key=lambda run: (_temperature(run), bracket.score(run, until)))[:1]


def _temperature(run: RunConfig) -> float:
    assert run.temperature is not None
    return run.temperature


class _Weights(Space):
    kept = 5

    def __init__(self, bracket: Bracket, axis: SimplexAxis, start: RunConfig) -> None:
        self._bracket = bracket
        self._space = space = WeightSpace.of(axis.steps, axis.tasks)
        self._losses = np.ones(len(axis.tasks))
        self.centre = space.nearest(start, self._losses)
        moves = 2 * space.groups if space.groups > 2 else 2 * (space.groups - 1)
        self.size = math.inf if moves else 1
        self.most = Field(6 + _SWEEPS * moves, 5 + _SWEEPS * moves, 0) if moves else _NONE
        self.usual = Field(0.8 * self.most.first, 0.7 * self.most.second, 0)

    def entrants(self, leader: RunConfig, until: int) -> list[RunConfig]:
        self._losses = self._bracket.losses(leader, until)[-1]
        return self._space.against_losses(leader, self._losses)

    def neighbours(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return self._space.moves(leader, tried, self._losses)
