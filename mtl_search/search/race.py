"""Trains runs in rungs of growing length, which the leader's neighbours may join, within a fixed budget."""

from collections.abc import Callable, Iterable, Sequence

from mtl_search.core.run_config import RunConfig
from mtl_search.search.bracket import Allowance, Bracket

Neighbours = Callable[[RunConfig, Sequence[RunConfig]], Iterable[RunConfig]]
"""From the leader and all runs of its rung to the runs worth trying next, most promising first."""


def keeping_pace(
    bracket: Bracket, runs: Iterable[RunConfig], leader: RunConfig, until: int
) -> list[RunConfig]:
    """The runs that are, at `until`, no worse than `leader` was halfway there. This needs no unit of Δm."""
    bar = bracket.score(leader, max(1, until // 2))
    return [run for run in runs if bracket.score(run, until) <= bar]


class Race:
    """Trains no more than its allowance under the name `stage`, whatever the results."""

    def __init__(self, bracket: Bracket, stage: str, allowance: Allowance) -> None:
        self._bracket, self._stage, self._budget = bracket, stage, allowance.epochs
        self._spent = 0
        bracket.allow(stage, allowance)

    def rung(
        self,
        entrants: Iterable[RunConfig],
        until: int,
        neighbours: Neighbours | None = None,
        *,
        share: float = 1.0,
    ) -> list[RunConfig]:
        """Train the entrants, then the leader's neighbours until it has no new ones, and rank them all.

        By its end the race has spent at most `share` of its budget. Runs that do not fit are left out.
        """
        limit = int(share * self._budget)
        field = self._train(entrants, until, limit)
        while (ranked := self._bracket.ranked(field, until)) and neighbours:
            newcomers = (run for run in neighbours(ranked[0], field) if run not in field)
            if not (joined := self._train(newcomers, until, limit)):
                break
            field += joined
        return ranked

    def _train(self, runs: Iterable[RunConfig], until: int, limit: int) -> list[RunConfig]:
        admitted = []
        for run in dict.fromkeys(runs):
            cost = self._bracket.cost(run, until)
            if cost is not None and self._spent + cost <= limit:
                self._spent += cost
                admitted.append(run)
        self._bracket.train(admitted, until, self._stage)
        return admitted
