"""`strategy: fast`: the paper's search space, explored by a race within a small, fixed budget."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from mtl_search.core.run_config import RunConfig
from mtl_search.search import probes, stages
from mtl_search.search.bracket import Bracket, NoWinner
from mtl_search.search.courses import Course, TemperatureCourse, WeightCourse
from mtl_search.search.race import Race, keeping_pace, share_of
from mtl_search.spec.study import Study

RACE = "race"
RESCUE = "rescue"


class _Heat(NamedTuple):
    """`keep` runs go on to the share `at` of training, and by then the share `spent` of the budget may be gone."""

    at: float
    keep: int
    spent: float


_FIRST_HEAT_SPENT = 0.3
_HEATS = (_Heat(0.25, 6, 0.55), _Heat(0.5, 4, 0.8), _Heat(1.0, 3, 1.0))
_FULL_RUNS = 5.75
"""With the probes of five learning rates: a tenth of what the paper's grid and its refinement take."""
_FEWEST_SHORT_RUNS = 38
_RESCUES = 2
_FINALISTS = 2
_DECAYS_KEPT = 3


def tune_method(bracket: Bracket, study: Study, method: str, tasks: Sequence[str]) -> RunConfig:
    if method == "uw-so":
        winner = _race(bracket, study, TemperatureCourse(bracket, study))
    elif method == "scalarization":
        winner = _race(bracket, study, WeightCourse(bracket, study, tasks))
    else:
        winner = _halve_learning_rates(bracket, study, method)
    bracket.prune_all_but([])
    return stages.own_lines(bracket, study, _weight_decay_line(bracket, study, winner))


def _race(bracket: Bracket, study: Study, course: Course) -> RunConfig:
    until = short = probes.length(study.epochs)
    budget = max(int(_FULL_RUNS * study.epochs) - 5 * short, _FEWEST_SHORT_RUNS * short)
    budget += course.extra_short_runs * short
    short_runs = int(_FIRST_HEAT_SPENT * budget) // short
    later_runs = (budget - short_runs * short) // share_of(_HEATS[0].at, study.epochs)
    race, rescue = Race(bracket, RACE, budget, most_runs=short_runs + later_runs), _Rescue(bracket, study)

    def neighbours(leader: RunConfig, heat: Sequence[RunConfig]) -> Iterator[RunConfig]:
        yield from course.neighbours(leader, heat)
        yield from _at_adjacent_rates(study, leader)

    ranked = race.heat(course.entrants, until, course.neighbours, share=_FIRST_HEAT_SPENT)
    entrants = course.entrants
    for heat in _HEATS:
        if not ranked:
            break
        hedges = course.hedges(ranked, until) if heat.at < 1 else []
        order = list(dict.fromkeys([ranked[0], *hedges, *ranked]))
        entrants, until = order[: heat.keep], share_of(heat.at, study.epochs)
        # The next few stay paused: a new leader may want them as its neighbours.
        bracket.prune_all_but([*order[: 2 * heat.keep], *rescue.reserves(entrants)])
        ranked = race.heat(entrants, until, neighbours, share=heat.spent)
    return ranked[0] if ranked else rescue.winner(entrants)


def _at_adjacent_rates(study: Study, run: RunConfig) -> list[RunConfig]:
    higher = min((lr for lr in study.search.lr if lr > run.lr), default=None)
    lower = max((lr for lr in study.search.lr if lr < run.lr), default=None)
    return [replace(run, lr=lr) for lr in (higher, lower) if lr is not None]


def _halve_learning_rates(bracket: Bracket, study: Study, method: str) -> RunConfig:
    """All to a quarter of training, the better half to halfway, and two to the end."""
    runs, epochs = stages.over_learning_rates(study, stages.starting_run(study, method)), study.epochs
    if len(runs) <= _FINALISTS:
        return stages.line(bracket, runs, stages.GRID)
    quarter, half, middle = share_of(0.25, epochs), share_of(0.5, epochs), math.ceil(len(runs) / 2)
    budget = len(runs) * quarter + middle * (half - quarter) + _FINALISTS * (epochs - half)
    race = Race(bracket, RACE, budget, most_runs=len(runs))
    rescue = _Rescue(bracket, study, most=len(runs) - _FINALISTS, paused_at=quarter)
    ranked, entrants = race.heat(runs, quarter), runs
    for keep, until in ((middle, half), (_FINALISTS, epochs)):
        if ranked:
            entrants = ranked[:keep]
            bracket.prune_all_but([*entrants, *rescue.reserves(entrants)])
            ranked = race.heat(entrants, until)
    return ranked[0] if ranked else rescue.winner(entrants)


class _Rescue:
    """Where a whole heat diverges or fails, up to two other runs are trained in full, one after the other."""

    def __init__(self, bracket: Bracket, study: Study, *, most: int = _RESCUES, paused_at: int = 0) -> None:
        self._bracket, self._study, self._most = bracket, study, min(most, _RESCUES)
        budget = self._most * (study.epochs - paused_at)
        self._race = Race(bracket, RESCUE, budget, most_runs=0 if paused_at else self._most)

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
            if finished := self._race.heat([run], epochs):
                return finished[0]
        raise NoWinner


def _weight_decay_line(bracket: Bracket, study: Study, winner: RunConfig) -> RunConfig:
    """Regularised runs start slowly, so the first cut keeps the strongest decays that keep pace."""
    runs, epochs = stages.over_weight_decays(study, winner), study.epochs
    if len(rivals := runs[1:]) <= _FINALISTS:
        return stages.line(bracket, runs, stages.WEIGHT_DECAY)
    quarter, half = share_of(0.25, epochs), share_of(0.5, epochs)
    budget = len(rivals) * quarter + _DECAYS_KEPT * (half - quarter) + _FINALISTS * (epochs - half)
    race = Race(bracket, stages.WEIGHT_DECAY, budget, most_runs=len(rivals))
    ranked = race.heat(rivals, quarter)
    strongest = sorted(keeping_pace(bracket, ranked[1:], winner, quarter), key=lambda run: -run.weight_decay)
    kept = [*ranked[:1], *strongest][:_DECAYS_KEPT]
    bracket.prune_all_but(kept)
    kept = race.heat(kept, half)[:_FINALISTS]
    bracket.prune_all_but(kept)
    winner = bracket.best([winner, *race.heat(kept, epochs)])
    bracket.prune_all_but([])
    return winner
