"""Weight decays race against a finished run, whose whole curve shows what is left to gain."""

from collections.abc import Iterable, Sequence
from operator import attrgetter

from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.bracket import Bracket
from mtl_search.search.halving import Field, Halving
from mtl_search.search.hindsight import Hindsight
from mtl_search.search.lines import MOST_STEPS, Line
from mtl_search.search.outlook import is_behind
from mtl_search.spec.study import Study

_decay = attrgetter("weight_decay")


class DecayRace:
    """From the strongest decay down, until one makes no difference or the best has been passed."""

    def __init__(self, bracket: Bracket, study: Study, decays: Line, incumbent: RunConfig) -> None:
        self._bracket, self._decays, self._incumbent = bracket, decays, incumbent
        self._rivals = [run for run in decays.at(incumbent, reversed(decays.grid)) if run != incumbent]
        self._hindsight = Hindsight(bracket, incumbent)
        self._race = Halving(
            bracket,
            study,
            stages.WEIGHT_DECAY,
            usual=Field(2.3, 1.4, 0.9),
            most=Field(len(self._rivals) + MOST_STEPS, 2, 1),
            candidates=len(decays.values) - 1,
            extra_runs=1,
        )

    def winner(self) -> RunConfig:
        race, hindsight = self._race, self._hindsight
        ranked = race.rung([self._incumbent, *self._rivals[: race.scaled(1)]], race.first, self._weaker)
        if is_behind(self._bracket, self._incumbent, ranked[0], race.first):
            ranked = race.rung(ranked, race.first, self._decays.past_the_grid)
        kept = self._stretch(self._cut(ranked, race.first), race.first, race.second)
        if (late := self._late_starter(kept)) and hindsight.is_within_reach(late, race.third):
            kept.append(late)
        kept = self._stretch(kept, race.second, race.third)
        kept = [run for run in kept if hindsight.is_on_course(run, race.second, race.third)]
        if (late := self._late_starter(kept)) and (
            hindsight.stood_still() or hindsight.is_on_course(late, race.second, race.third)
        ):
            kept.append(late)
        self._bracket.prune_all_but(kept)
        return race.last_rung(kept, self._decays.past_the_grid)[0]

    def _stretch(self, kept: Sequence[RunConfig], since: int, until: int) -> list[RunConfig]:
        """From one rung to the next. Where the mildest decay loses ground, the best lies below it."""
        ranked = self._race.rung(kept, until)
        mildest = min(self._stronger(ranked), key=_decay, default=None)
        if mildest and self._hindsight.loses_ground(mildest, since, until):
            ranked = self._race.rung([*ranked, *self._stronger(self._decays.below(mildest))], until)
        return self._cut(ranked, until)

    def _stronger(self, runs: Iterable[RunConfig]) -> list[RunConfig]:
        return [run for run in runs if _decay(run) > _decay(self._incumbent)]

    def _weaker(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        """At the first rung, the next one down if the last lags or clearly leads."""
        bracket, incumbent, until = self._bracket, self._incumbent, self._race.first
        begun = [run for run in self._rivals if run in tried]
        leads = begun[-1] == leader and is_behind(bracket, incumbent, leader, until)
        matters = leads or is_behind(bracket, begun[-1], incumbent, until)
        return self._rivals[len(begun) :][:1] if matters else ()

    def _cut(self, ranked: Sequence[RunConfig], until: int) -> list[RunConfig]:
        """To the leader and the strongest decays that could win."""
        contenders = (
            run for run in self._race.contenders(ranked, until, len(ranked)) if run != self._incumbent
        )
        best = [ranked[0], *sorted(contenders, key=_decay, reverse=True)[: self._race.scaled(1)]]
        return [self._incumbent, *(run for run in best if not self._hindsight.would_end_alike(run, until))]

    def _late_starter(self, kept: Sequence[RunConfig]) -> RunConfig | None:
        """The mildest of the decays that were cut for holding training back, which a falling rate may yet free."""
        bracket, incumbent = self._bracket, self._incumbent
        begun = (run for run in self._stronger(reversed(self._rivals)) if run.key in bracket.needs)
        paused = (run for run in begun if bracket.cost(run, run.epochs))
        lagging = (run for run in paused if is_behind(bracket, run, incumbent, bracket.needs[run.key].until))
        return next((run for run in lagging if run not in kept), None)
