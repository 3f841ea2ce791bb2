"""Trains runs in rungs of growing length, which the leader's neighbours may join, within a fixed budget."""

from collections.abc import Callable, Iterable, Sequence

from mtl_search.core.run_config import RunConfig
from mtl_search.search.bracket import Allowance, Bracket
from mtl_search.search.outlook import could_win

Neighbours = Callable[[RunConfig, Sequence[RunConfig]], Iterable[RunConfig]]
"""From the leader and all runs tried so far to the runs worth trying next, most promising first."""


class Race:
    """Trains no more than its allowance under the name `stage`, whatever the results."""

    def __init__(self, bracket: Bracket, stage: str, allowance: Allowance) -> None:
        self._bracket, self._stage, self._allowance = bracket, stage, allowance
        self._spent = 0
        bracket.allow(stage, allowance)

    def rung(
        self,
        entrants: Iterable[RunConfig],
        until: int,
        neighbours: Neighbours | None = None,
        *,
        spare: int = 0,
        leaders: int = 1,
    ) -> list[RunConfig]:
        """Train the entrants, then the neighbours of the best `leaders` until they have no new ones, and rank them all.

        A neighbour stops at an earlier rung if it shows there that it cannot win. `spare` epochs of the budget
        are left for later rungs, and runs that do not fit are left out.
        """
        bracket, limit = self._bracket, self._allowance.epochs - spare
        field = self._train(entrants, until, limit)
        seen = set(field)
        while (ranked := bracket.ranked(field, until)) and neighbours:
            nearby = (run for leader in ranked[:leaders] for run in neighbours(leader, bracket.runs()))
            newcomers = [run for run in nearby if run not in seen]
            if not newcomers:
                break
            seen.update(newcomers)
            for earlier in (each for each in self._allowance.rungs if each < until):
                newcomers = self._train(newcomers, earlier, limit)
                newcomers = [run for run in newcomers if could_win(bracket, run, ranked[0], earlier)]
            field += self._train(newcomers, until, limit)
        return ranked

    def _train(self, runs: Iterable[RunConfig], until: int, limit: int) -> list[RunConfig]:
        admitted = []
        for run in dict.fromkeys(runs):
            cost = self._bracket.cost(run, until)
            if cost == 0 or (cost is not None and self._spent + cost <= limit):
                self._spent += cost
                admitted.append(run)
        self._bracket.train(admitted, until, self._stage)
        return admitted
