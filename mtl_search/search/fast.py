"""`strategy: fast`: the paper's search space, explored by a race that drops runs once they cannot win."""

from collections.abc import Callable, Iterable, Sequence

from mtl_search.core.methods import Method
from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.axes.base import Axes
from mtl_search.search.bracket import Bracket, NoWinner
from mtl_search.search.grids import share_of
from mtl_search.search.halving import Field, Halving
from mtl_search.search.lines import MOST_STEPS, Line, decay_line, rate_line
from mtl_search.search.outlook import could_win, has_settled, is_behind, is_too_early, would_end_alike
from mtl_search.search.spaces import Space, space_of
from mtl_search.spec.study import Study

_FIRST_RATES = 3
_RATES_KEPT = 3
_FINALISTS = 2
_SETTING_FINALISTS = 3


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
    ranked = race.rung(kept, race.end, onward)
    for reserve in reserves:
        ranked = ranked or race.rung([reserve], race.end)
    if not ranked:
        raise NoWinner
    return ranked[0]


def _race_rates(bracket: Bracket, race: Halving, rates: Line, run: RunConfig) -> list[RunConfig]:
    """From the middle of the grid to wherever the leader is beaten on both sides; all of it, if that shows nothing."""
    count = race.scaled(_FIRST_RATES)
    middle = rates.grid[max(0, (len(rates.grid) - count + 1) // 2) :][:count]
    ranked = race.rung(rates.at(run, middle), race.first, rates.onward)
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
    """From the strongest decay down, until one makes no difference or the best has been passed."""
    decays = decay_line(study)
    rivals = [run for run in decays.at(winner, reversed(decays.grid)) if run != winner]
    if not rivals:
        return winner
    race = Halving(
        bracket,
        study,
        stages.WEIGHT_DECAY,
        usual=Field(2.3, 1.4, 0.9),
        most=Field(len(rivals) + MOST_STEPS, 2, 1),
        candidates=len(decays.values) - 1,
        extra_runs=1,
    )

    def onward(leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return decays.onward(leader, [*tried, *rivals])

    def weaker(leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        begun = [run for run in rivals if run in tried]
        is_worth_it = _is_worth_weakening(bracket, begun[-1], winner, leader, race.first)
        return rivals[len(begun) :][:1] if is_worth_it else ()

    def cut(ranked: Sequence[RunConfig], until: int) -> list[RunConfig]:
        contenders = [run for run in race.contenders(ranked, until, len(ranked)) if run != winner]
        best = [ranked[0], *_by_strength(contenders)[: race.scaled(1)]]
        return [winner, *(run for run in best if not would_end_alike(bracket, run, winner, until))]

    ranked = race.rung([winner, *rivals[: race.scaled(1)]], race.first, weaker)
    if is_behind(bracket, winner, ranked[0], race.first):
        ranked = race.rung(ranked, race.first, onward)
    kept = cut(race.rung(cut(ranked, race.first), race.second, weaker), race.second)
    kept = [*cut(race.rung(kept, race.third), race.third), *_late_starter(bracket, winner, rivals)]
    bracket.prune_all_but(kept)
    return race.rung(kept, race.end, onward)[0]


def _is_worth_weakening(
    bracket: Bracket, rival: RunConfig, winner: RunConfig, leader: RunConfig, first_rung: int
) -> bool:
    """Whether `rival` lags or clearly leads at the first rung, or has fallen hopelessly behind since."""
    until = bracket.needs[rival.key].until
    if is_behind(bracket, rival, winner, until):
        return until == first_rung or not could_win(bracket, rival, winner, until)
    return until == first_rung and rival == leader and is_behind(bracket, winner, rival, until)


def _late_starter(bracket: Bracket, winner: RunConfig, rivals: Sequence[RunConfig]) -> list[RunConfig]:
    """Where the winner had time to spare, the mildest decay that holds training back may well end best."""
    reached = {run: need.until for run in rivals if (need := bracket.needs.get(run.key))}
    sound = (
        run
        for run in reached
        if run.weight_decay > winner.weight_decay and bracket.cost(run, run.epochs) is not None
    )
    lagging = [run for run in sound if is_behind(bracket, run, winner, reached[run])]
    return lagging[-1:] if has_settled(bracket, winner) else []


def _by_strength(runs: Iterable[RunConfig]) -> list[RunConfig]:
    return sorted(runs, key=lambda run: -run.weight_decay)


def take_over(bracket: Bracket, survivors: Sequence[RunConfig], afresh: Callable[[], RunConfig]) -> RunConfig:
    """End a race that an earlier release began: its survivors to halfway, and the best of them to the end."""
    ranked, epochs = list(survivors), survivors[0].epochs
    for until in (share_of(0.5, epochs), epochs):
        bracket.train(ranked, until, stages.RACE)
        ranked = bracket.ranked(ranked, until)[:_SETTING_FINALISTS]
    return ranked[0] if ranked else afresh()
