"""Successive halving within an allowance, in which the first rung explores around its leaders."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from mtl_search.core.run_config import RunConfig
from mtl_search.search.race.extrapolation import is_behind
from mtl_search.search.strategies.portfolio import constants
from mtl_search.search.strategies.portfolio.ledger import Ledger

Moves = Callable[[Sequence[RunConfig]], Iterable[RunConfig]]
"""From the runs so far, best first, to those worth trying, most promising first."""


class Race:
    """Leaves `keep` in the ledger, and beyond that what `seeds` fresh seeds of its winner cost above equal weights'.

    `warm_ups` are by method. One whose warm-up fills half of the first rung is not judged there.
    """

    def __init__(
        self,
        ledger: Ledger,
        stage: str,
        keep: float,
        seeds: int = 0,
        warm_ups: Mapping[str, int] | None = None,
    ) -> None:
        self._ledger, self._bracket, self._stage = ledger, ledger.bracket, stage
        self._keep, self._seeds, self._warm_ups = keep, seeds, warm_ups or {}
        self._reserve = 0.0

    def winner(self, entrants: Sequence[RunConfig], moves: Moves, *, thrifty: bool = False) -> RunConfig:
        """A `thrifty` race drops what is clearly behind. Any other begins again with what it has left."""
        bracket, ledger = self._bracket, self._ledger
        first, _, end = constants.rungs(entrants[0].epochs)
        self._rung(filter(self._needs_a_probe, entrants), min(first, constants.PROBE_EPOCHS), self._keep)
        tried: list[RunConfig] = []
        for _ in range(1 if thrifty else constants.ROUNDS):
            spent, allowance = ledger.spent(), ledger.left - self._keep
            tried = self._explore([*tried, *entrants], moves, allowance * constants.RUNG_SHARES[0])
            self._halve(tried, self._keep + allowance * (1 - sum(constants.RUNG_SHARES)), thrifty)
            if ledger.spent() == spent:
                break
        # Where the finalists are lost, the best of the others takes their place.
        finished = self._rung([run for run in tried if ledger.cost(run, end) == 0], end, self._keep)
        for run in bracket.ranked(tried, first):
            if not bracket.ranked(finished, end):
                finished += self._rung([run], end, self._keep)
        return bracket.best(finished)

    def _needs_a_probe(self, run: RunConfig) -> bool:
        """Nothing says what a user's own method will cost, and a small budget can bear no surprise."""
        ledger, first = self._ledger, constants.rungs(run.epochs)[0]
        is_risky = (
            ledger.price(run) > ledger.pace and constants.SURPRISE * first * ledger.price(run) > ledger.left
        )
        return run.task is None and run.method not in ledger.prices and bool(run.method_class or is_risky)

    def _explore(self, entrants: Sequence[RunConfig], moves: Moves, allowance: float) -> list[RunConfig]:
        ledger, first = self._ledger, constants.rungs(entrants[0].epochs)[0]
        floor, self._reserve = ledger.left - allowance, 0.0
        tried = self._rung(entrants, first, floor, first_goes_on=True)
        while True:
            ranked, seen = self._bracket.ranked(tried, first), set(tried)
            leaders = ranked[: constants.MOST_LEADERS] or sorted(tried, key=lambda run: run.lr)
            untried = (run for run in moves(leaders) if run not in seen)
            step = max(floor, ledger.left - allowance / constants.EXPLORING_STEPS)
            # While every run is lost, there is nothing to keep the allowance for.
            if not (newcomers := self._rung(untried, first, floor if ranked else self._keep, enough=step)):
                return tried
            tried += newcomers

    def _halve(self, runs: list[RunConfig], floor: float, thrifty: bool) -> None:
        """`floor` is what the second rung leaves for the last."""
        bracket, (first, second, end) = self._bracket, constants.rungs(runs[0].epochs)
        for since, until, least in ((first, second, floor), (second, end, self._keep)):
            ranked, self._reserve = bracket.ranked(runs, since), 0.0
            late = {
                run.method: run
                for run in ranked[::-1]
                if 2 * self._warm_ups.get(run.method, 0) > since == first
            }
            contenders = [
                run for run in ranked if not thrifty or not is_behind(bracket, run, ranked[0], since)
            ]
            half = contenders[: max(constants.FEWEST_KEPT, len(ranked) // 2)]
            runs = self._rung([*half[:1], *late.values(), *half], until, least, first_goes_on=True)
        self._reserve = 0.0

    def _rung(
        self,
        runs: Iterable[RunConfig],
        until: int,
        floor: float,
        *,
        enough: float = float("-inf"),
        first_goes_on: bool = False,
    ) -> list[RunConfig]:
        """Train the runs, in order, that leave `floor` in the ledger, until it is down to `enough`.

        A run is trained only if any one of those that it joins could then still be finished. With `first_goes_on`,
        the first that costs anything may go below `floor`.
        """
        ledger, admitted, before = self._ledger, dict[RunConfig, None](), self._ledger.left
        for run in runs:
            if ledger.left <= enough < before:
                break
            if (cost := ledger.cost(run, until)) is None:
                continue
            # What an earlier round could not finish does not hold up the others.
            to_finish = self._to_finish(run, until)
            reserve = max(self._reserve, to_finish if cost or ledger.affords(to_finish, self._keep) else 0.0)
            least = self._keep if first_goes_on and ledger.left == before else floor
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
