"""Keeps all that a search trains within its budget. Amounts are in epochs of equal weights."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from statistics import median, median_low
from typing import Any

from mtl_search.core.digest import json_digest
from mtl_search.core.methods import BUILT_IN, EQUAL
from mtl_search.core.records import PRICE, Record, RunRecord
from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.search.bracket import Bracket
from mtl_search.search.strategies.portfolio import constants, prices
from mtl_search.spec.study import Study

_DUST = 1e-9
_EDIT = "edit "


class Ledger:
    """An edit of the study opens a new ledger, with the runs that exist then and what they have cost.

    The record runs ahead of a search that is being decided again, so the ledger reads it only through `measure`,
    or for runs that it has waited for.
    """

    def __init__(self, study: Study, tasks: int, record: Record, bracket: Bracket) -> None:
        self._study, self._record, self.bracket = study, record, bracket
        self._usual = {name: method.usual_price(tasks) for name, method in study.active_methods().items()}
        self.restarts = study.problem.restarts
        self.prices: dict[str, float] = {}
        self.measurements: dict[str, Any] = {}
        """Those that the record does not have yet."""
        asked = study.model_dump(
            mode="json", exclude={"name", "problem", "definitions", "execution"}, exclude_defaults=True
        )
        edit = json_digest([asked, study.budget_sets_seeds])[:16]
        # Edits are numbered, so that going back to an earlier study does not forget what was trained since.
        number = sum(name.startswith(_EDIT) for name in record.measurements)
        number -= number > 0 and record.measurements[f"{_EDIT}{number - 1}"][0] == edit
        _, stock = self.measure(f"{_EDIT}{number}", lambda: (edit, self._take_stock()))
        self.name, self.is_fresh = json_digest([edit, stock])[:16], not stock
        self.earlier = {record.runs[key].run: extent for key, (extent, _, _) in stock.items()}
        self._paid: dict[RunConfig, int] = {record.runs[key].run: paid for key, (_, paid, _) in stock.items()}
        self._closed = {record.runs[key].run for key, (_, _, is_open) in stock.items() if not is_open}
        self.left = self.whole = self.epoch_seconds = 0.0
        self.pace = 1.0
        """Where the budget is a time: how much longer an epoch takes now than `epoch_seconds`."""
        self.wait()

    def price(self, run: RunConfig) -> float:
        """Of its next epoch."""
        return self._charged(run) * self.pace

    def _charged(self, run: RunConfig) -> float:
        return self.prices.get(run.method, self._usual.get(run.method, 1.0))

    def affords(self, cost: float, keep: float) -> bool:
        return self.left - cost + _DUST >= keep

    def cost(self, run: RunConfig, until: int) -> float | None:
        """What asking for `run` would add. None for one that a race has cut short of `until`."""
        need, cost = self.bracket.needs.get(run.key), self._cost(run, until)
        was_cut = run in self._closed or (need is not None and need.pruned)
        return None if cost and was_cut else cost

    def full_cost(self, run: RunConfig) -> float:
        """Of a run that must be trained to its end, even if it was cut."""
        return self._cost(run, run.epochs)

    def _cost(self, run: RunConfig, until: int) -> float:
        need, before = self.bracket.needs.get(run.key), self.earlier.get(run, 0)
        reached = need.until if need else 0
        if until <= max(reached, before):
            return 0.0
        # A run that an edit interrupted may begin again, as the epoch whose weights it kept may no longer be its best.
        goes_on = reached > before and not self.restarts
        return self.price(run) * (until - reached * goes_on)

    def request(self, run: RunConfig, until: int, stage: str) -> None:
        self.left -= self._cost(run, until)
        # Each rung is a step of its own, since a script that cannot resume pays for each in full.
        self.bracket.request([run], until, f"{stage}:{until}" if run.key in self.bracket.needs else stage)

    def wait(self) -> None:
        """For all that was asked for. Then charge what was really trained, at measured prices."""
        self.bracket.wait()
        for name in dict.fromkeys(run.method for run in self._runs() if run.task is None):
            self.prices[name] = self.measure(PRICE + name, partial(self._time, name))
        if runs := self._study.search.budget_runs:
            self.left = runs * self._study.epochs - self.spent()
        else:
            self._follow_the_clock()

    def _follow_the_clock(self) -> None:
        used, seconds = self.measure(f"time of {self.name} at {self.spent()}", self._read_clock)
        if seconds:
            # The unit stays that of the first reading, so that what was set aside for a stage keeps its worth.
            self.epoch_seconds = self.epoch_seconds or seconds
            self.pace = seconds / self.epoch_seconds
            allowed = constants.TIME_SHARE * self._study.search.budget_seconds
            self.left = (allowed - used) / self.epoch_seconds
            self.whole = max(0.0, self.spent() + self.left / self.pace)

    def spent(self) -> float:
        return sum(self._charged(run) * self._trained(run) for run in self._runs())

    def _trained(self, run: RunConfig) -> int:
        record, need = self._record.runs.get(run.key), self.bracket.needs.get(run.key)
        before, last = self.earlier.get(run, 0), record.epochs if record else 0
        rungs = [until for until in need.stages.values() if until > before] if need else []
        paid = self._paid.get(run, 0)
        return paid + sum(min(until, last) for until in (rungs if self.restarts else rungs[-1:]))

    def _runs(self) -> list[RunConfig]:
        return list(dict.fromkeys([*self.earlier, *self.bracket.runs()]))

    def measure(self, name: str, take: Callable[[], Any]) -> Any:
        """`take` is called the first time alone. The record keeps its answer."""
        if name not in self._record.measurements and name not in self.measurements:
            self.measurements[name] = take()
        return self.measurements.get(name, self._record.measurements.get(name))

    def _take_stock(self) -> dict[str, tuple[int, int, bool]]:
        """For each run: how far it can be ranked, the epochs that it has cost, and whether it could go on."""
        record, paid = self._record, Counter[str]()
        decided = {run for each in record.decisions.values() for run, stages in each.runs if stages}
        for stint in record.stints.values():
            paid[stint.run] += stint.end_epoch - (0 if self.restarts else stint.first_epoch)

        def extent(each: RunRecord) -> int:
            # A run at its end must have been tested, or it has no weights to give. A lost one is as far as it gets.
            return each.run.epochs if each.tested or each.stopped else min(each.epochs, each.run.epochs - 1)

        return {
            key: (extent(each), max(each.epochs, paid[key]), each.run not in decided)
            for key, each in record.runs.items()
        }

    def _time(self, method: str) -> float:
        own, equal = (prices.epoch_seconds(self._record.runs.values(), name) for name in (method, EQUAL))
        is_known = method in BUILT_IN and self._study.problem.weighs_with_our_code
        return prices.price(own, equal, self._usual.get(method, 1.0), is_known=is_known)

    def _read_clock(self) -> tuple[float, float]:
        """The seconds used so far, and those of an epoch. A segment's set-up is spread over the shortest rung."""
        records, stints = self._record.runs, self._record.stints.values()
        timed = (prices.epoch_seconds(records.values(), name) for name in (EQUAL, SINGLE_TASK))
        if not (seconds := next(filter(None, timed), None)):
            return 0.0, 0.0
        used = max(
            sum(each.seconds for each in records.values()), sum(each.ended - each.started for each in stints)
        )
        set_ups = [
            each.ended - each.started - sum(records[each.run].flat_seconds[each.first_epoch : each.end_epoch])
            for each in stints
        ]
        # Not the mean, as a worker's first segment also loads what the later ones reuse.
        set_up = max(0.0, median_low(set_ups or [0.0]))
        return used, max(median(seconds) + set_up / constants.rungs(self._study.epochs)[0], _DUST)
