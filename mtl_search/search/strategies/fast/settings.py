"""The race of learning rates and of a method's own settings."""

import math
from collections.abc import Sequence
from operator import attrgetter

from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.axes.line import MOST_STEPS, Line
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import Bracket, NoWinner
from mtl_search.search.race import constants
from mtl_search.search.race.budget import Budget
from mtl_search.search.race.constants import RunCounts
from mtl_search.search.race.extrapolation import are_tied, could_win, is_behind
from mtl_search.search.race.scheduler import Race
from mtl_search.search.strategies.fast import second_sweep

_rate = attrgetter("lr")


def winner(bracket: Bracket, space: Space, first: RunConfig) -> RunConfig:
    """The learning rate to the second rung, then the method's own settings there, and then the best to the end."""
    rates, own = space.rates, space.own
    if own.needs_probe:
        _place(bracket, space, first)
    size = own.race_size()
    if len(rates.values) * size.candidates == 1:
        return stages.train_all(bracket, [own.centre(first)], stages.GRID)
    has_settings = size.candidates > 1
    finalists = constants.FINALISTS_WITH_SETTINGS if has_settings else constants.FINALISTS
    budget = Budget.of_halving(
        space.study,
        space.method.warm_up,
        candidates=len(rates.values) * size.candidates,
        usual=size.usual.plus(constants.USUAL_RATES_WITH_SETTINGS if has_settings else constants.USUAL_RATES),
        most=size.most.plus(RunCounts(len(rates.grid) + MOST_STEPS, constants.RATES_KEPT, finalists)),
        extra_runs=constants.EXTRA_RUNS,
    )
    race = Race(bracket, stages.RACE, budget)

    def onward(leader: RunConfig, tried: Sequence[RunConfig]) -> list[RunConfig]:
        further = () if second_sweep.follows(space) else own.onward(leader, tried)
        return [*rates.onward(leader, tried), *further]

    ranked = _race_rates(race, rates, own.centre(first))
    if ranked and has_settings:
        ranked = _race_settings(race, space, ranked, size.kept)
    ranked = _with_lower_rates(race, rates, ranked)
    kept = race.contenders(ranked, race.second, finalists)
    fallbacks = _fallbacks(bracket, rates, kept, ranked)
    bracket.prune_all_but([*kept, *fallbacks])
    kept = race.contenders(race.rung(kept, race.third), race.third, finalists)
    ranked = race.last_rung(race.rung(kept, race.end), onward)
    for run in fallbacks:
        ranked = ranked or race.last_rung([run])
    if not ranked:
        raise NoWinner
    return ranked[0]


def _place(bracket: Bracket, space: Space, first: RunConfig) -> None:
    """From the losses of one probe, at the first learning rate where it is not lost."""
    rates, until = space.rates, stages.probe_length(first.epochs)
    lower = [rate for rate in reversed(rates.values) if rate <= first.lr]
    probes = rates.at(space.own.probe(first), [*lower, *(rate for rate in rates.grid if rate > first.lr)])
    race = Race(bracket, stages.PROBE, Budget.of_runs(len(probes), until, usual_runs=1))
    for run in probes:
        if race.last_rung([run]):
            bracket.prune([run])
            return space.own.place(bracket.losses(run, until))
    raise NoWinner


def _race_rates(race: Race, rates: Line, run: RunConfig) -> list[RunConfig]:
    """From `run` to wherever the leader is beaten on both sides; the whole grid, if all are lost or tied."""
    ranked = race.rung(rates.around(run, race.at_effort(constants.FIRST_RATES)), race.first)
    ranked = race.rung([*ranked, *_below_a_plateau(race, rates, ranked)], race.first, rates.onward)
    if not ranked or are_tied(race.bracket, ranked, race.first):
        ranked = race.rung([*ranked, *rates.runs(run)], race.first, rates.onward)
    return race.rung(race.contenders(ranked, race.first, constants.RATES_KEPT), race.second)


def _with_lower_rates(race: Race, rates: Line, ranked: list[RunConfig]) -> list[RunConfig]:
    """The best rate falls as training goes on, and no early curve shows when a higher one will stall."""
    while ranked:
        leader = ranked[0]
        lower = race.rung(rates.below(leader), race.first)
        close = [run for run in lower if _trails_by(race, run, leader) < constants.CLOSE]
        if (ranked := race.rung([*ranked, *close], race.second))[0] == leader:
            break
    return ranked


def _below_a_plateau(race: Race, rates: Line, ranked: Sequence[RunConfig]) -> list[RunConfig]:
    """Rates that are all too high stay at chance, where only noise ranks them. The first lower one that learns."""
    last = [min(ranked, key=_rate)] if len(ranked) > 1 else []
    if last and _trails_by(race, ranked[-1], ranked[0]) < constants.NEGLIGIBLE:
        while last := race.rung(rates.below(last[0]), race.first):
            if abs(gap := _trails_by(race, last[0], ranked[0])) >= constants.NEGLIGIBLE:
                return last if gap < 0 else []
    return []


def _trails_by(race: Race, run: RunConfig, leader: RunConfig) -> float:
    """At the first rung, in percent."""
    gap = race.bracket.score(run, race.first) - race.bracket.score(leader, race.first)
    return gap and gap / (race.bracket.percent(leader, race.first) or math.ulp(0))


def _race_settings(race: Race, space: Space, by_rate: Sequence[RunConfig], kept: int) -> list[RunConfig]:
    """At the best learning rate, and then at the adjacent ones again, as the best rate moves with the settings."""
    bracket, rates, own = race.bracket, space.rates, space.own

    def other_settings(leader: RunConfig, tried: Sequence[RunConfig]) -> list[RunConfig]:
        return list(own.neighbours(bracket, leader, tried))

    def nearby(leader: RunConfig, tried: Sequence[RunConfig]) -> list[RunConfig]:
        around = (*own.late_starters(bracket, leader, race.second), leader)
        runs = [run for each in around for run in (*rates.above(each), *rates.below(each))]
        # New rates go first, or the other settings could spend the budget before they are compared.
        if not set(runs) <= set(tried):
            return runs
        runs += other_settings(leader, tried)
        for rival in rates.above(leader):
            if bracket.cost(rival, race.second) == 0 and could_win(bracket, rival, leader, race.second):
                runs += other_settings(rival, tried)[:1]
        return runs

    # Of rates that cannot be told apart, the lowest is the least noisy to compare settings at.
    tied = (run for run in by_rate if not is_behind(bracket, run, by_rate[0], race.second))
    centre = min(tied, key=_rate)
    ranked = race.rung([centre, *own.entrants(bracket, centre, race.second)], race.first)
    best_new = [run for run in ranked if run != centre][:1]
    entrants = [centre, *best_new, *race.contenders(ranked, race.first, kept)]
    ranked = race.rung(entrants, race.second, other_settings, spare=constants.RUNS_FOR_ADJACENT_RATES)
    return race.rung([*ranked, *by_rate], race.second, nearby)


def _fallbacks(
    bracket: Bracket, rates: Line, kept: Sequence[RunConfig], ranked: Sequence[RunConfig]
) -> list[RunConfig]:
    """In case all of `kept` diverge or fail, or all have: the next rate down, the lowest, and the next best run."""
    raced = [need for need in bracket.needs.values() if need.stage != stages.PROBE]
    furthest = max(need.until for need in raced)
    last = kept or [need.run for need in raced if need.until == furthest]
    slowest = min(last, key=_rate)
    on_grid, all_lower = ([rate for rate in each if rate < slowest.lr] for each in (rates.grid, rates.values))
    lower, others = (
        [run for run in runs if run not in kept and bracket.cost(run, run.epochs) is not None]
        for runs in (rates.at(slowest, on_grid or all_lower), [*ranked, *bracket.runs()])
    )
    return [*lower[-1:], *lower[:1], *others[:1]]
