"""`strategy: fast`: the paper's search space, explored by a race that drops runs once they cannot win."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import median_high, median_low

from mtl_search.core.methods import Method
from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.axes.base import Axes
from mtl_search.search.bracket import Bracket, NoWinner, Waiting
from mtl_search.search.decay_race import DecayRace
from mtl_search.search.grids import share_of
from mtl_search.search.halving import Field, Halving
from mtl_search.search.lines import MOST_STEPS, Line, decay_line, rate_line
from mtl_search.search.outlook import could_win, is_behind, is_too_early
from mtl_search.search.spaces import Space, space_of
from mtl_search.spec.study import Study

_FIRST_RATES = 3
_RATES_KEPT = 3
_FINALISTS = 2
_SETTING_FINALISTS = 3


def first_run(study: Study, start: RunConfig, baselines: Sequence[RunConfig | None]) -> RunConfig:
    """At the baselines' learning rate, as theirs is the one search that every method can follow alike."""
    rates = [run.lr for run in baselines if run]
    if len(rates) < len(baselines) and len(study.search.lr) > 1:
        raise Waiting
    return replace(start, lr=median_low(rates) if rates else median_high(study.search.lr))


def tune_settings(bracket: Bracket, study: Study, method: Method, axes: Axes, start: RunConfig) -> RunConfig:
    """The learning rate to halfway, then the method's own settings there, and then the best runs to the end."""
    rates, space = rate_line(study), space_of(bracket, study, axes, start)
    if len(rates.values) * space.size == 1:
        return stages.line(bracket, [space.centre], stages.GRID)
    finalists = _SETTING_FINALISTS if space.size > 1 else _FINALISTS
    race = Halving(
        bracket,
        study,
        stages.RACE,
        usual=Field(4 + space.usual.first, 2 + space.usual.second, finalists - 0.6),
        most=Field(
            len(rates.grid) + MOST_STEPS + space.most.first, _RATES_KEPT + space.most.second, finalists
        ),
        candidates=len(rates.values) * space.size,
        extra_runs=2,
        warm_up=method.warm_up,
    )

    def onward(leader: RunConfig, tried: Sequence[RunConfig]) -> list[RunConfig]:
        return [*rates.onward(leader, tried), *(axes.onward(leader, tried) if study.search.widens else ())]

    def cut(ranked: Sequence[RunConfig], until: int) -> list[RunConfig]:
        kept = race.contenders(ranked, until, finalists)
        if not kept:
            return []
        faster = [run for run in ranked if run.lr > kept[0].lr and could_win(bracket, run, kept[0], until)]
        hedges = [*space.hedges(kept[0], until), *faster[:1]] if space.size > 1 else []
        return list(dict.fromkeys([kept[0], *hedges, *kept]))[: max(finalists, len(kept))]

    ranked = _race_rates(bracket, race, rates, space.centre)
    if ranked and space.size > 1:
        ranked = _race_settings(bracket, race, rates, space, ranked)
    kept = cut(ranked, race.second)
    reserves = _reserves(bracket, rates, kept, ranked)
    bracket.prune_all_but([*kept, *reserves])
    kept = cut(race.rung(kept, race.third), race.third)
    ranked = race.last_rung(race.rung(kept, race.end), onward)
    for reserve in reserves:
        ranked = ranked or race.last_rung([reserve])
    if not ranked:
        raise NoWinner
    return ranked[0]


def _race_rates(bracket: Bracket, race: Halving, rates: Line, run: RunConfig) -> list[RunConfig]:
    """From `run` to wherever the leader is beaten on both sides; the whole grid, if that shows nothing."""
    ranked = race.rung(rates.around(run, race.scaled(_FIRST_RATES)), race.first, rates.onward)
    if not ranked or is_too_early(bracket, ranked, race.first):
        ranked = race.rung([*ranked, *rates.at(run, rates.grid)], race.first, rates.onward)
    return race.rung(race.contenders(ranked, race.first, _RATES_KEPT), race.second, rates.onward)


def _race_settings(
    bracket: Bracket, race: Halving, rates: Line, space: Space, by_rate: Sequence[RunConfig]
) -> list[RunConfig]:
    """At the best learning rate, and then at the adjacent ones again, as the best rate moves with the settings."""

    def nearby(leader: RunConfig, tried: Sequence[RunConfig]) -> list[RunConfig]:
        runs = [run for each in (*space.hedges(leader, race.second), leader) for run in rates.adjacent(each)]
        runs += space.neighbours(leader, tried)
        for rival in rates.above(leader):
            if bracket.cost(rival, race.second) == 0 and could_win(bracket, rival, leader, race.second):
                runs += list(space.neighbours(rival, tried))[:1]
        return runs

    # Of rates that cannot be told apart, the lowest is the least noisy to compare settings at.
    tied = (run for run in by_rate if not is_behind(bracket, run, by_rate[0], race.second))
    centre = min(tied, key=lambda run: run.lr)
    ranked = race.rung([centre, *space.entrants(centre, race.second)], race.first)
    best_new = [run for run in ranked if run != centre][:1]
    entrants = [centre, *best_new, *race.contenders(ranked, race.first, space.kept)]
    ranked = race.rung(entrants, race.second, space.neighbours, spare_runs=2)
    return race.rung([*ranked, *by_rate], race.second, nearby)


def _reserves(
    bracket: Bracket, rates: Line, kept: Sequence[RunConfig], ranked: Sequence[RunConfig]
) -> list[RunConfig]:
    """In case all of `kept` diverge or fail, or all have: the next rate down, the lowest, and the next best run."""
    raced = [need for need in bracket.needs.values() if need.stage != stages.PROBE]
    furthest = max(need.until for need in raced)
    last = kept or [need.run for need in raced if need.until == furthest]
    slowest = min(last, key=lambda run: run.lr)
    lower_rates = [rate for rate in rates.grid if rate < slowest.lr] or [
        rate for rate in rates.values if rate < slowest.lr
    ]
    lower, others = (
        [run for run in runs if run not in kept and bracket.cost(run, run.epochs) is not None]
        for runs in (rates.at(slowest, lower_rates), [*ranked, *bracket.runs()])
    )
    return [*lower[-1:], *lower[:1], *others[:1]]


def tune_weight_decay(bracket: Bracket, study: Study, winner: RunConfig) -> RunConfig:
    decays = decay_line(study)
    if set(decays.grid) <= {winner.weight_decay}:
        return winner
    return DecayRace(bracket, study, decays, winner).winner()


def take_over(bracket: Bracket, survivors: Sequence[RunConfig], afresh: Callable[[], RunConfig]) -> RunConfig:
    """End a race that an earlier release began: its survivors to halfway, and the best of them to the end."""
    ranked, epochs = list(survivors), survivors[0].epochs
    for until in (share_of(0.5, epochs), epochs):
        bracket.train(ranked, until, stages.RACE)
        ranked = bracket.ranked(ranked, until)[:_SETTING_FINALISTS]
    return ranked[0] if ranked else afresh()
