"""`strategy: fast`: the paper's search space, explored by a race within a small, fixed budget."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from mtl_search.core.methods import Method
from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.axes.base import Axes
from mtl_search.search.axes.ladder import Ladder, LadderAxis, at_temperatures
from mtl_search.search.axes.simplex import SimplexAxis, WeightSpace
from mtl_search.search.bracket import Allowance, Bracket, NoWinner, Waiting
from mtl_search.search.grids import share_of
from mtl_search.search.race import Race, keeping_pace
from mtl_search.spec.study import Study


class _Rung(NamedTuple):
    """`keep` runs go on to the share `at` of training, and by then the share `spent` of the budget may be gone."""

    at: float
    keep: int
    spent: float


_FIRST_RUNG_SPENT = 0.3
_RUNGS = (_Rung(0.25, 6, 0.55), _Rung(0.5, 4, 0.8), _Rung(1.0, 3, 1.0))
_FULL_RUNS = 5.75
"""With the probes of five learning rates: a tenth of what the paper's grid and its refinement take."""
_FEWEST_SHORT_RUNS = 38
_RESCUES = 2
_FINALISTS = 2
_DECAYS_KEPT = 3
_FIRST_STEPS = (-2, 0, 2, 5)
_FIRST_RATES = 2
_SWEEPS = 6


def tune_settings(bracket: Bracket, study: Study, method: Method, axes: Axes, start: RunConfig) -> RunConfig:
    """A ladder or a simplex is raced along, from probes. Lists of values are halved."""
    if isinstance(axes, LadderAxis):
        return _race(bracket, study, _Temperatures(bracket, study, axes, start))
    if isinstance(axes, SimplexAxis):
        return _race(bracket, study, _Weights(bracket, study, axes, start))
    runs = [run for by_lr in stages.over_learning_rates(study, start) for run in axes.grid(by_lr)]
    return _halve(bracket, study, runs, method.warm_up if axes.size > 1 else 0)


def tune_weight_decay(bracket: Bracket, study: Study, winner: RunConfig) -> RunConfig:
    """Regularised runs start slowly, so the first cut keeps the strongest decays that keep pace."""
    runs, epochs = stages.over_weight_decays(study, winner), study.epochs
    if len(rivals := runs[1:]) <= _FINALISTS:
        return stages.line(bracket, runs, stages.WEIGHT_DECAY)
    quarter, half = share_of(0.25, epochs), share_of(0.5, epochs)
    budget = len(rivals) * quarter + _DECAYS_KEPT * (half - quarter) + _FINALISTS * (epochs - half)
    race = Race(bracket, stages.WEIGHT_DECAY, Allowance(len(rivals), budget, [quarter, half, epochs]))
    ranked = race.rung(rivals, quarter)
    strongest = sorted(keeping_pace(bracket, ranked[1:], winner, quarter), key=lambda run: -run.weight_decay)
    kept = [*ranked[:1], *strongest][:_DECAYS_KEPT]
    bracket.prune_all_but(kept)
    kept = race.rung(kept, half)[:_FINALISTS]
    bracket.prune_all_but(kept)
    return bracket.best([winner, *race.rung(kept, epochs)])


def _halve(bracket: Bracket, study: Study, runs: list[RunConfig], warm_up: int) -> RunConfig:
    """All to a quarter of training, the better half to halfway, and two to the end."""
    if len(runs) <= _FINALISTS:
        return stages.line(bracket, runs, stages.GRID)
    quarter = stages.first_cut(bracket, runs, warm_up, partial(share_of, 0.25), stages.RACE)
    if quarter is None:
        raise Waiting
    epochs, middle = study.epochs, math.ceil(len(runs) / 2)
    is_late = quarter > share_of(0.25, epochs)
    half = quarter + (epochs - quarter) // 3 if is_late else share_of(0.5, epochs)
    budget = len(runs) * quarter + middle * (half - quarter) + _FINALISTS * (epochs - half)
    race = Race(bracket, stages.RACE, Allowance(len(runs), budget, [quarter, half, epochs]))
    rescue = _Rescue(bracket, study, most=len(runs) - _FINALISTS, paused_at=quarter)
    ranked, entrants = bracket.ranked(runs, quarter), runs
    for keep, until in ((middle, half), (_FINALISTS, epochs)):
        if ranked:
            entrants = ranked[:keep]
            bracket.prune_all_but([*entrants, *rescue.reserves(entrants)])
            ranked = race.rung(entrants, until)
    return ranked[0] if ranked else rescue.winner(entrants)


def _race(bracket: Bracket, study: Study, space: "_Space") -> RunConfig:
    until = short = stages.probe_length(study.epochs)
    budget = max(int(_FULL_RUNS * study.epochs) - 5 * short, _FEWEST_SHORT_RUNS * short)
    budget += space.extra_short_runs * short
    short_runs = int(_FIRST_RUNG_SPENT * budget) // short
    later_runs = (budget - short_runs * short) // share_of(_RUNGS[0].at, study.epochs)
    lengths = [short, *(share_of(rung.at, study.epochs) for rung in _RUNGS)]
    race = Race(
        bracket,
        stages.RACE,
        Allowance(short_runs + later_runs, budget, lengths, len(study.search.lr) * short),
    )
    rescue = _Rescue(bracket, study)

    def neighbours(leader: RunConfig, rung: Sequence[RunConfig]) -> Iterator[RunConfig]:
        yield from space.neighbours(leader, rung)
        yield from _at_adjacent_rates(study, leader)

    ranked = race.rung(space.entrants, until, space.neighbours, share=_FIRST_RUNG_SPENT)
    entrants = space.entrants
    for rung in _RUNGS:
        if not ranked:
            break
        hedges = space.hedges(ranked, until) if rung.at < 1 else []
        order = list(dict.fromkeys([ranked[0], *hedges, *ranked]))
        entrants, until = order[: rung.keep], share_of(rung.at, study.epochs)
        # The next few stay paused: a new leader may want them as its neighbours.
        bracket.prune_all_but([*order[: 2 * rung.keep], *rescue.reserves(entrants)])
        ranked = race.rung(entrants, until, neighbours, share=rung.spent)
    return ranked[0] if ranked else rescue.winner(entrants)


def _at_adjacent_rates(study: Study, run: RunConfig) -> list[RunConfig]:
    higher = min((lr for lr in study.search.lr if lr > run.lr), default=None)
    lower = max((lr for lr in study.search.lr if lr < run.lr), default=None)
    return [replace(run, lr=lr) for lr in (higher, lower) if lr is not None]


class _Space(Protocol):
    """Where a race looks for a method's own setting. Making it trains the probes."""

    entrants: list[RunConfig]
    extra_short_runs: int
    """What the size of the space adds to the race's budget."""

    def neighbours(self, leader: RunConfig, rung: Sequence[RunConfig]) -> Iterable[RunConfig]:
        """Runs to try next, at the leader's learning rate."""

    def hedges(self, ranked: Sequence[RunConfig], until: int) -> list[RunConfig]:
        """Runs that go on whatever their rank, because a short run says little about how they end."""


class _Temperatures:
    extra_short_runs = 0

    def __init__(self, bracket: Bracket, study: Study, axis: LadderAxis, start: RunConfig) -> None:
        self._bracket = bracket
        self.entrants: list[RunConfig] = []
        if axis.is_placed:
            ranked, anchor = stages.probe_temperature(bracket, study, start)
            self._ladder = Ladder.around(anchor, _FIRST_STEPS)
        else:
            self._ladder = Ladder.of_grid(axis.written)
            ranked = stages.probe_learning_rates(
                bracket, study, replace(start, temperature=self._ladder.warm)
            )
            self.entrants += ranked
        for run in ranked[:_FIRST_RATES]:
            self.entrants += at_temperatures(run, self._ladder.first)

    def neighbours(self, leader: RunConfig, rung: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return self._ladder.closing_in(leader, self._bracket.runs())

    def hedges(self, ranked: Sequence[RunConfig], until: int) -> list[RunConfig]:
        """Near-equal weights, in case the others collapse late; and the coldest run that has not, which gains late."""
        leader = ranked[0]
        sound = keeping_pace(self._bracket, (run for run in ranked if run.lr == leader.lr), leader, until)
        coldest = min(sound, key=lambda run: run.temperature or 0, default=leader)
        return [replace(leader, temperature=self._ladder.warm), coldest]


class _Weights:
    def __init__(self, bracket: Bracket, study: Study, axis: SimplexAxis, start: RunConfig) -> None:
        self._space = space = WeightSpace.of(axis.steps, axis.tasks)
        ranked = stages.probe_learning_rates(bracket, study, space.nearest(start, np.ones(len(axis.tasks))))
        self._losses = bracket.losses(ranked[0], stages.probe_length(study.epochs))[-1]
        self.entrants = [ranked[0], *space.against_losses(ranked[0], self._losses), *ranked[1:]]
        self.extra_short_runs = _SWEEPS * 2 * (space.groups - 1)

    def neighbours(self, leader: RunConfig, rung: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return self._space.moves(leader, rung, self._losses)

    def hedges(self, ranked: Sequence[RunConfig], until: int) -> list[RunConfig]:
        """The best run with another learning rate, which a crowd of weights at the leader's would push out."""
        return [run for run in ranked if run.lr != ranked[0].lr][:1]


class _Rescue:
    """Where a whole rung diverges or fails, up to two other runs are trained in full, one after the other."""

    def __init__(self, bracket: Bracket, study: Study, *, most: int = _RESCUES, paused_at: int = 0) -> None:
        self._bracket, self._study, self._most = bracket, study, min(most, _RESCUES)
        budget = self._most * (study.epochs - (0 if study.problem.restarts else paused_at))
        allowance = Allowance(0 if paused_at else self._most, budget, [study.epochs])
        self._race = Race(bracket, stages.RESCUE, allowance)

    def reserves(self, entrants: Sequence[RunConfig]) -> list[RunConfig]:
        """The slowest entrant at each lower learning rate, from the lowest."""
        slowest = min(entrants, key=lambda run: run.lr)
        return [run for run in stages.over_learning_rates(self._study, slowest) if run.lr < slowest.lr]

    def winner(self, lost: Sequence[RunConfig]) -> RunConfig:
        """Try the next learning rate down, then the lowest, then whatever is still paused."""
        bracket, epochs = self._bracket, self._study.epochs
        reserves, paused = (
            [run for run in runs if bracket.cost(run, epochs) is not None]
            for runs in (self.reserves(lost), bracket.runs())
        )
        for run in list(dict.fromkeys([*reserves[-1:], *reserves[:1], *paused]))[: self._most]:
            if finished := self._race.rung([run], epochs):
                return finished[0]
        raise NoWinner
