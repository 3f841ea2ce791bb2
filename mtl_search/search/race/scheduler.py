"""Trains runs in rungs of growing length, which the leader's neighbours may join, within a fixed budget."""

from collections.abc import Callable, Iterable, Sequence

from mtl_search.core.run_config import RunConfig
from mtl_search.search.bracket import Bracket
from mtl_search.search.race.budget import Budget, at_effort
from mtl_search.search.race.extrapolation import are_tied, could_win

Neighbours = Callable[[RunConfig, Sequence[RunConfig]], Iterable[RunConfig]]
"""From the leader and all runs tried so far to the runs worth trying next, most promising first."""


class Race:
    """Trains no more than its budget under the name `stage`, whatever the results."""

    def __init__(self, bracket: Bracket, stage: str, budget: Budget) -> None:
        self.bracket, self._stage, self._budget = bracket, stage, budget
        self.first, self.second, self.third, self.end = budget.rungs
        self._leaders = max(1, int(budget.effort))
        self._spent = 0
        bracket.budgets[stage] = budget

    def at_effort(self, runs: float) -> int:
        return at_effort(runs, self._budget.effort)

    def rung(
        self,
        entrants: Iterable[RunConfig],
        until: int,
        neighbours: Neighbours | None = None,
        *,
        spare: int = 0,
    ) -> list[RunConfig]:
        """Train the entrants, then the leader's neighbours until it has no new ones, and rank them all.

        Runs are left out if they would take from the later rungs, or from `spare` more runs at this one.
        """
        reserved = self._budget.reserved[until] + spare * until if self._budget.reserved else 0
        return self._rung(entrants, until, neighbours, self._budget.epochs - reserved)

    def last_rung(
        self, entrants: Iterable[RunConfig], neighbours: Neighbours | None = None
    ) -> list[RunConfig]:
        """To the end, on all that is left of the budget."""
        return self._rung(entrants, self.end, neighbours, self._budget.epochs)

    def contenders(self, ranked: Sequence[RunConfig], until: int, most: int) -> list[RunConfig]:
        """The leader, and the best of those that could still win. No cut is made while all are tied."""
        if not ranked or are_tied(self.bracket, ranked, until):
            return list(ranked)
        others = (run for run in ranked[self._leaders :] if could_win(self.bracket, run, ranked[0], until))
        # A run that is second for its Δm, and still over the limits, takes no other's place.
        extra = any(self.bracket.breaks_limits(run, until) for run in ranked[1:2])
        return [*ranked[: self._leaders], *others][: self.at_effort(most) + extra]

    def _rung(
        self, entrants: Iterable[RunConfig], until: int, neighbours: Neighbours | None, limit: int
    ) -> list[RunConfig]:
        runs = self._train(entrants, until, limit)
        seen = set(runs)
        while (ranked := self.bracket.ranked(runs, until)) and neighbours:
            nearby = (
                run for best in ranked[: self._leaders] for run in neighbours(best, self.bracket.runs())
            )
            if not (newcomers := [run for run in nearby if run not in seen]):
                break
            seen.update(newcomers)
            runs += self._train(self._through_earlier_rungs(newcomers, ranked[0], until, limit), until, limit)
        return ranked

    def _through_earlier_rungs(
        self, runs: list[RunConfig], leader: RunConfig, until: int, limit: int
    ) -> list[RunConfig]:
        """A newcomer stops at the first rung that shows that it cannot win."""
        for rung in (each for each in self._budget.rungs.distinct() if each < until):
            runs = [
                run for run in self._train(runs, rung, limit) if could_win(self.bracket, run, leader, rung)
            ]
        return runs

    def _train(self, runs: Iterable[RunConfig], until: int, limit: int) -> list[RunConfig]:
        admitted = []
        for run in dict.fromkeys(runs):
            cost = self.bracket.cost(run, until)
            if cost == 0 or (cost is not None and self._spent + cost <= limit):
                self._spent += cost
                admitted.append(run)
        self.bracket.train(admitted, until, self._stage)
        return admitted
