"""Successive halving within an allowance, in which the first rung explores around its leaders."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice

from mtl_search.core.run_config import RunConfig
from mtl_search.search.race.extrapolation import is_behind
from mtl_search.search.strategies.portfolio import constants
from mtl_search.search.strategies.portfolio.ledger import Ledger

Moves = Callable[[Sequence[RunConfig]], Iterable[RunConfig]]
"""From the runs so far, best first, to those worth trying, most promising first."""


class Race:
    """Leaves `keep` in the ledger, and beyond that what `seeds` fresh seeds of its winner cost above equal weights'."""

    def __init__(self, ledger: Ledger, stage: str, keep: float, seeds: int = 0, warm_up: int = 0) -> None:
        self._ledger, self._bracket, self._stage = ledger, ledger.bracket, stage
        self._keep, self._seeds, self._warm_up = keep, seeds, warm_up
        self._reserve = 0.0

    def winner(self, entrants: Sequence[RunConfig], moves: Moves, *, thrifty: bool = False) -> RunConfig:
        """A `thrifty` race drops the runs that are clearly behind even where it could afford them."""
        bracket, ledger = self._bracket, self._ledger
        first, second, end = constants.rungs(entrants[0].epochs, self._warm_up)
        # Nothing says what a user's own method will cost, so it is timed before it is trained further.
        untimed = [run for run in entrants if run.method_class and run.method not in ledger.prices]
        self._rung(untimed, min(first, constants.PROBE_EPOCHS), self._keep)
        exploring, halving = (share * (ledger.left - self._keep) for share in constants.RUNG_SHARES)
        floor = ledger.left - exploring
        tried = self._rung(entrants, first, floor)
        while True:
            ranked, seen = bracket.ranked(tried, first), set(tried)
            untried = (
                run
                for run in moves(ranked[: constants.MOST_LEADERS] or sorted(tried, key=lambda run: run.lr))
                if run not in seen
            )
            # While every run is lost, there is nothing to keep the allowance for.
            step = max(floor, ledger.left - exploring / constants.EXPLORING_STEPS)
            if not (newcomers := self._rung(untried, first, floor if ranked else self._keep, enough=step)):
                break
            tried += newcomers
        kept = tried
        for since, until, least in ((first, second, floor - halving), (second, end, self._keep)):
            ranked, self._reserve = bracket.ranked(kept, since), 0.0
            contenders = (
                run for run in ranked if not thrifty or not is_behind(bracket, run, ranked[0], since)
            )
            half = islice(contenders, max(constants.FEWEST_KEPT, len(ranked) // 2))
            kept = self._rung(half, until, least, leader_goes_on=True)
        # Where the finalists are lost, the best of the others takes their place.
        for run in bracket.ranked(tried, first):
            if ledger.cost(run, end) == 0 or not bracket.ranked(kept, end):
                self._reserve = 0.0
                kept += self._rung([run], end, self._keep)
        return bracket.best(kept)

    def _rung(
        self,
        runs: Iterable[RunConfig],
        until: int,
        floor: float,
        *,
        enough: float = float("-inf"),
        leader_goes_on: bool = False,
    ) -> list[RunConfig]:
        """Train the runs, in order, that leave `floor` in the ledger, until it is down to `enough`.

        A run is trained only if any one of those so far could then still be finished.
        """
        ledger, admitted, before = self._ledger, dict[RunConfig, None](), self._ledger.left
        for run in runs:
            if ledger.left <= enough < before:
                break
            if (cost := ledger.cost(run, until)) is None:
                continue
            reserve = max(self._reserve, self._to_finish(run, until))
            least = self._keep if leader_goes_on and ledger.left == before else floor
            if not cost or ledger.affords(cost, max(least, self._keep + reserve)):
                ledger.request(run, until, self._stage)
                admitted[run], self._reserve = None, reserve
        ledger.wait()
        return list(admitted)

    def _to_finish(self, run: RunConfig, until: int) -> float:
        price, end = self._ledger.price(run), run.epochs
        is_done = until == end or not self._ledger.cost(run, end)
        rest = 0 if is_done else end if self._ledger.restarts else end - until
        return price * rest + (price - 1) * self._seeds * end
