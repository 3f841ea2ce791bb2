"""The race of weight decays, against the winner so far."""

from collections.abc import Iterable, Sequence
from operator import attrgetter

from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.axes.line import MOST_STEPS
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import Bracket
from mtl_search.search.race import constants
from mtl_search.search.race.budget import Budget
from mtl_search.search.race.extrapolation import is_behind
from mtl_search.search.race.scheduler import Race
from mtl_search.search.strategies.fast.incumbent import Incumbent

_decay = attrgetter("weight_decay")


def winner(bracket: Bracket, space: Space, finished: RunConfig) -> RunConfig:
    """From the strongest decay down, until one makes no difference or the best has been passed."""
    decays, incumbent = space.decays, Incumbent(bracket, finished)
    rivals = [run for run in decays.at(finished, reversed(decays.grid)) if run != finished]
    budget = Budget.of_halving(
        space.study,
        space.method.warm_up,
        candidates=len(decays.values) - 1,
        usual=constants.USUAL_DECAYS,
        most=constants.MOST_DECAYS_KEPT._replace(first=len(rivals) + MOST_STEPS),
        extra_runs=constants.EXTRA_DECAY_RUNS,
    )
    race = Race(bracket, stages.WEIGHT_DECAY, budget)
    width = race.at_effort(constants.DECAYS_KEPT)

    def stronger(runs: Iterable[RunConfig]) -> list[RunConfig]:
        return [run for run in runs if _decay(run) > _decay(finished)]

    def next_weaker(leader: RunConfig, tried: Sequence[RunConfig]) -> list[RunConfig]:
        """The next one down, if the last one lags or clearly leads."""
        begun = [run for run in rivals if run in tried]
        leads = begun[-1] == leader and is_behind(bracket, finished, leader, race.first)
        matters = leads or is_behind(bracket, begun[-1], finished, race.first)
        return rivals[len(begun) :][:1] if matters else []

    def cut(ranked: Sequence[RunConfig], until: int) -> list[RunConfig]:
        """To the leader and the strongest decays that could win."""
        contenders = (run for run in race.contenders(ranked, until, len(ranked)) if run != finished)
        best = [ranked[0], *sorted(contenders, key=_decay, reverse=True)[:width]]
        return [finished, *(run for run in best if not incumbent.would_end_alike(run, until))]

    def advance(kept: Sequence[RunConfig], since: int, until: int) -> list[RunConfig]:
        """From one rung to the next. Where the mildest decay loses ground, the best lies below it."""
        ranked = race.rung(kept, until)
        mildest = min(stronger(ranked), key=_decay, default=None)
        if mildest and incumbent.pulls_away_from(mildest, since, until):
            ranked = race.rung([*ranked, *stronger(decays.below(mildest))], until)
        return cut(ranked, until)

    def late_starter(kept: Sequence[RunConfig]) -> RunConfig | None:
        """The mildest of the decays that were cut for holding training back, which a falling rate may yet free."""
        begun = (run for run in stronger(reversed(rivals)) if run.key in bracket.needs)
        paused = (run for run in begun if bracket.cost(run, run.epochs))
        lagging = (run for run in paused if is_behind(bracket, run, finished, bracket.needs[run.key].until))
        return next((run for run in lagging if run not in kept), None)

    ranked = race.rung([finished, *rivals[:width]], race.first, next_weaker)
    if is_behind(bracket, finished, ranked[0], race.first):
        ranked = race.rung(ranked, race.first, decays.past_the_grid)
    kept = advance(cut(ranked, race.first), race.first, race.second)
    if (late := late_starter(kept)) and incumbent.has_levelled_off(race.third):
        kept.append(late)
    kept = advance(kept, race.second, race.third)
    if (late := late_starter(kept)) and (
        incumbent.stood_still() or incumbent.would_lose_to(late, race.second, race.third)
    ):
        kept.append(late)
    bracket.prune_all_but(kept)
    return race.last_rung(kept, decays.past_the_grid)[0]
