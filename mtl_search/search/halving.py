"""The rungs, the cuts and the budget of a stage of `fast`."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mtl_search.core.run_config import RunConfig
from mtl_search.search.bracket import Allowance, Bracket
from mtl_search.search.grids import share_of
from mtl_search.search.outlook import could_win, is_too_early
from mtl_search.search.race import Neighbours, Race
from mtl_search.spec.study import Study

_SHARES = (0.25, 0.45, 0.7)


class Field(NamedTuple):
    """How many runs reach the first rung, the second, and the end."""

    first: float
    second: float
    end: float


class Halving:
    """A race with three rungs before the end of training, all after any warm-up.

    `effort` multiplies the length of those rungs and the runs that may go on. `candidates` is the
    number of runs to choose from. `extra_runs` are kept for `last_rung`: steps past an edge or a rescue.
    """

    def __init__(
        self,
        bracket: Bracket,
        study: Study,
        stage: str,
        *,
        usual: Field,
        most: Field,
        candidates: float,
        extra_runs: int,
        warm_up: int = 0,
    ) -> None:
        self._bracket, self._effort, self.end = bracket, study.search.effort, study.epochs
        self._leaders = max(1, int(self._effort))
        after = max(1, self.end - warm_up)
        self.first, self.second, self.third = (
            min(self.end, warm_up + share_of(share * self._effort, after)) for share in _SHARES
        )
        if study.problem.restarts:
            self.third = self.end  # so late a pause would cost more than it could save
        steps = (self.first, self.second - self.first, self.end - self.second)
        first, second, end = (self.scaled(runs) * step for runs, step in zip(most, steps, strict=True))
        extra = extra_runs * self.end
        budget = int(min(first + second + end + extra, candidates * self.end))
        spare = {
            self.first: second + end + extra,
            self.second: end + extra,
            self.third: self.scaled(most.end) * (self.end - self.third) + extra,
            self.end: extra,
        }
        self._spare = spare if budget < candidates * self.end else {}
        expected = sum(
            min(runs * self._effort**0.3, candidates) * step for runs, step in zip(usual, steps, strict=True)
        )
        runs, rungs = (
            int(min(budget // self.first, candidates)),
            sorted({self.first, self.second, self.third, self.end}),
        )
        self._race = Race(bracket, stage, Allowance(runs, budget, rungs, min(round(expected), budget)))

    def scaled(self, runs: float) -> int:
        return max(1, math.ceil(runs * self._effort))

    def rung(
        self,
        entrants: Iterable[RunConfig],
        until: int,
        neighbours: Neighbours | None = None,
        *,
        spare_runs: int = 0,
    ) -> list[RunConfig]:
        """As `Race.rung`, leaving the later rungs their part of the budget, and this one `spare_runs`."""
        spare = self._spare[until] + spare_runs * until if self._spare else 0
        return self._race.rung(entrants, until, neighbours, spare=spare, leaders=self._leaders)

    def last_rung(
        self, entrants: Iterable[RunConfig], neighbours: Neighbours | None = None
    ) -> list[RunConfig]:
        """To the end, on all that is left of the budget."""
        return self._race.rung(entrants, self.end, neighbours, leaders=self._leaders)

    def contenders(self, ranked: Sequence[RunConfig], until: int, most: int) -> list[RunConfig]:
        """The leader, and the best of those that could still win. No cut is made on a ranking that says nothing."""
        if not ranked or is_too_early(self._bracket, ranked, until):
            return list(ranked)
        sure = self._leaders
        hopeful = (run for run in ranked[sure:] if could_win(self._bracket, run, ranked[0], until))
        return [*ranked[:sure], *hopeful][: self.scaled(most)]
