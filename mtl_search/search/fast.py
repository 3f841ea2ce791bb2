"""`strategy: fast`: the paper's search space, explored by a race within a small, fixed budget."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.search import probes, stages, temperatures, weights
from mtl_search.search.lane import Lane, NoWinner
from mtl_search.search.race import Neighbours, Race, share_of
from mtl_search.spec.search_space import Temperature
from mtl_search.spec.study import Study

RACE = "race"
RESCUE = "rescue"


class _Heat(NamedTuple):
    """The best `keep` go on to the share `at` of training, and by its end `spent` of the budget may be gone."""

    at: float
    keep: int
    spent: float = 1.0


_FIRST_HEAT_SPENT = 0.4
_HEATS = (_Heat(0.25, 5, 0.55), _Heat(0.5, 3, 0.75), _Heat(1.0, 2, 1.0))
_FULL_RUNS = 5.75
_FEWEST_SHORT_RUNS = 30
_FIRST_STEPS = (-2, 0, 2, 5)
_RESCUES = 2
_FINALISTS = 2
_DECAYS_KEPT = 3


@dataclass(frozen=True)
class _Course:
    """What a method's race starts with, and where it looks next: in its first heat, and in the later ones."""

    entrants: Sequence[RunConfig]
    early: Neighbours
    late: Neighbours
    extra_short_runs: int = 0


def tune_method(lane: Lane, study: Study, method: str, tasks: Sequence[str]) -> RunConfig:
    start = stages.starting_run(study, method)
    if method == "uw-so":
        winner = _race(lane, study, _temperature_course(lane, study, start))
    elif method == "scalarization":
        winner = _race(lane, study, _weight_course(lane, study, start, tasks))
    else:
        winner = _halve_learning_rates(lane, study, start)
    return stages.own_lines(lane, study, _weight_decay_line(lane, study, winner))


def _temperature_course(lane: Lane, study: Study, start: RunConfig) -> _Course:
    if temperatures.is_placed(study):
        ranked, centre = probes.place_temperature(lane, study)
        ladder, entrants = temperatures.Ladder.around(centre, _FIRST_STEPS), []
    else:
        assert isinstance(study.search.temperature, Temperature)
        ladder = temperatures.Ladder.of_grid(study.search.temperature)
        ranked = probes.rank_learning_rates(lane, study, replace(start, temperature=ladder.first[-1]))
        entrants = list(ranked)
    entrants += [replace(run, temperature=value) for run in ranked[:2] for value in ladder.first]

    def early(leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return ladder.closing_in(leader, lane.runs())

    def late(leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        yield from early(leader, tried)
        for run in _beside(study, leader):
            yield run
            yield ladder.moved(run, -1 if run.lr > leader.lr else 1)

    return _Course(entrants, early, late)


def _weight_course(lane: Lane, study: Study, start: RunConfig, tasks: Sequence[str]) -> _Course:
    space = weights.WeightSpace.of(study.search.scalarization, tasks)
    ranked = probes.rank_learning_rates(lane, study, space.nearest(start, np.ones(len(tasks))))
    losses = lane.losses(ranked[0], probes.length(study.epochs))[-1]

    def early(leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return space.moves(leader, tried, losses)

    def late(leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return [*_beside(study, leader), *early(leader, tried)]

    extra = 12 * (min(len(tasks), weights.MOST_GROUPS) - 1)
    return _Course([*ranked, *space.against_losses(ranked[0], losses)], early, late, extra)


def _beside(study: Study, run: RunConfig) -> list[RunConfig]:
    """`run` at the next learning rate up, and at the next one down."""
    higher = min((lr for lr in study.search.lr if lr > run.lr), default=None)
    lower = max((lr for lr in study.search.lr if lr < run.lr), default=None)
    return [replace(run, lr=lr) for lr in (higher, lower) if lr is not None]


def _race(lane: Lane, study: Study, course: _Course) -> RunConfig:
    short = probes.length(study.epochs)
    budget = max(int(_FULL_RUNS * study.epochs) - 5 * short, _FEWEST_SHORT_RUNS * short)
    budget += course.extra_short_runs * short
    race = Race(lane, RACE, budget, most_runs=budget // short)
    ranked = race.heat(course.entrants, short, course.early, share=_FIRST_HEAT_SPENT)
    return _run_heats(lane, study, race, ranked or course.entrants, _HEATS, course.late)


def _halve_learning_rates(lane: Lane, study: Study, start: RunConfig) -> RunConfig:
    """All to a quarter of training, the better half to halfway, and two to the end."""
    runs, epochs = stages.over_learning_rates(study, start), study.epochs
    if len(runs) <= _FINALISTS:
        return stages.line(lane, runs, stages.GRID)
    quarter, half, middle = share_of(0.25, epochs), share_of(0.5, epochs), math.ceil(len(runs) / 2)
    budget = len(runs) * quarter + middle * (half - quarter) + _FINALISTS * (epochs - half)
    race = Race(lane, RACE, budget, most_runs=len(runs))
    if not (ranked := race.heat(runs, quarter)):
        raise NoWinner
    return _run_heats(lane, study, race, ranked, [_Heat(0.5, middle), _Heat(1.0, _FINALISTS)])


def _run_heats(
    lane: Lane,
    study: Study,
    race: Race,
    ranked: Sequence[RunConfig],
    heats: Sequence[_Heat],
    neighbours: Neighbours | None = None,
) -> RunConfig:
    """Where a whole heat diverges or fails, runs with lower learning rates stand in."""
    rescue = Race(lane, RESCUE, _RESCUES * study.epochs, most_runs=_RESCUES)
    for heat in heats:
        entrants, bench = ranked[: heat.keep], ranked[heat.keep : 2 * heat.keep]
        safest = min(entrants, key=lambda run: run.lr)
        slower = [run for run in stages.over_learning_rates(study, safest) if run.lr < safest.lr]
        lane.prune_all_but([*entrants, *bench, *slower])
        ranked = race.heat(entrants, share_of(heat.at, study.epochs), neighbours, share=heat.spent)
        if not ranked:
            slower = [run for run in slower if lane.cost(run, study.epochs) is not None]
            ranked = _first_to_finish(rescue, [*slower[-1:], *slower[:1], *bench])
            break
    lane.prune_all_but([])
    return ranked[0]


def _first_to_finish(race: Race, runs: Sequence[RunConfig]) -> list[RunConfig]:
    for run in list(dict.fromkeys(runs))[:_RESCUES]:
        if finished := race.heat([run], run.epochs):
            return finished
    raise NoWinner


def _weight_decay_line(lane: Lane, study: Study, winner: RunConfig) -> RunConfig:
    """Regularised runs start slowly, so the first cut keeps the strongest decays that are not far behind."""
    runs, epochs = stages.over_weight_decays(study, winner), study.epochs
    if len(rivals := runs[1:]) <= _FINALISTS:
        return stages.line(lane, runs, stages.WEIGHT_DECAY)
    quarter, half = share_of(0.25, epochs), share_of(0.5, epochs)
    budget = len(rivals) * quarter + _DECAYS_KEPT * (half - quarter) + _FINALISTS * (epochs - half)
    race = Race(lane, stages.WEIGHT_DECAY, budget, most_runs=len(rivals))
    ranked = race.heat(rivals, quarter)
    half_pace = lane.score(winner, share_of(0.125, epochs))
    keeping_up = [run for run in ranked[1:] if lane.score(run, quarter) <= half_pace]
    kept = [*ranked[:1], *sorted(keeping_up, key=lambda run: -run.weight_decay)][:_DECAYS_KEPT]
    lane.prune_all_but(kept)
    kept = race.heat(kept, half)[:_FINALISTS]
    lane.prune_all_but(kept)
    return lane.best([winner, *race.heat(kept, epochs)])
