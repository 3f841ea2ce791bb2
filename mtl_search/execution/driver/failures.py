"""Decides whether a crash is retried, and where, or fails its run, or stops the search."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field

from mtl_search.core.errors import SearchError
from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.execution.driver.health import Health
from mtl_search.execution.executor import Worker
from mtl_search.execution.messages import Call, Crashed
from mtl_search.search.bracket import Need

_MAX_FAILED_CANARIES = 2
# How long a retry that is not the last waits for another worker, while its own stands idle.
_WAIT_FOR_ANOTHER_WORKER_SECONDS = 10.0
# A crash that may be the worker's fault costs no retry. But a run that breaks every card it meets must still end.
_MAX_FREE_RETRIES = 20


@dataclass(frozen=True)
class Crash:
    """`epoch` is how many epochs the run had behind it."""

    need: Need
    worker: Worker
    epoch: int
    event: Crashed
    moment: float = field(default_factory=time.monotonic)

    @property
    def run(self) -> RunConfig:
        return self.need.run


class Failures:
    """A run that is out of retries is held back, and fails only once the fault is known to be its own.

    Each worker that crashed it must have trained again, and one of them must have got another run past that epoch and
    that call. Meanwhile the runs least like it are tried as canaries. If they crash too, the error is in the problem
    and not in a setting: the search stops with nothing marked as failed, and resumes once it is fixed.
    """

    def __init__(self, retries: int, records: Mapping[str, RunRecord], health: Health) -> None:
        self.out_of_retries: dict[str, Crash] = {}
        """The last crash of each run that is held back. Like the others here, by the run's key."""
        self._retries, self._records, self._health = retries, records, health
        self._crashes: dict[str, list[Crash]] = {}
        self._furthest: dict[str, int] = {}
        self._free_retries: Counter[str] = Counter()
        self._canaries: set[str] = set()

    def crashed(self, crash: Crash) -> bool:
        """Count a crash, and say whether the run has a retry left."""
        key = crash.run.key
        self.reached(key, crash.epoch, crash.worker)
        self._furthest[key] = max(crash.epoch, self._furthest.get(key, 0))
        self._crashes.setdefault(key, []).append(crash)
        if len(self._crashes[key]) > self._retries:
            self.out_of_retries[key] = crash
        return key not in self.out_of_retries

    def reached(self, key: str, epochs: int, worker: Worker) -> None:
        """Getting further than before restores a run's retries, as preemption needs."""
        if key in self._crashes and epochs > self._furthest[key]:
            for crash in self._crashes.pop(key):
                if crash.worker != worker:
                    self._health.blame(crash.worker, key, crash.moment)

    def is_retry(self, run: RunConfig) -> bool:
        return run.key in self._crashes

    def may_retry_on(self, run: RunConfig, worker: Worker, in_service: Sequence[Worker]) -> bool:
        """The last try waits for the worker that is least likely to share a fault with those before."""
        crashes, health = self._crashes[run.key], self._health
        if not crashes:
            return True
        last = crashes[-1]

        def risks(each: Worker) -> tuple[bool, ...]:
            return (
                any(each == crash.worker for crash in crashes),
                not health.has_got_past(last.epoch, last.event.call, [each]),
                health.has_just_crashed(each),
                any(each.device == crash.worker.device for crash in crashes),
                any(each.host == crash.worker.host for crash in crashes),
            )

        if len(crashes) < self._retries:
            is_fresh = not risks(worker)[0] and not health.has_just_crashed(worker)
            if is_fresh or time.monotonic() - last.moment > _WAIT_FOR_ANOTHER_WORKER_SECONDS:
                return True
        return all(risks(worker) <= risks(each) for each in in_service)

    def take_retries(self, *, nothing_else_to_try: bool) -> Iterator[Need]:
        """Release the runs that get another try, because their workers may have been at fault."""
        in_service = self._health.in_service() if self._crashes else []
        for key, crashes in self._crashes.items():
            counted = [crash for crash in crashes if not self._is_free(crash, in_service)]
            self._free_retries[key] += len(crashes) - len(counted)
            crashes[:] = counted
        for key, last in list(self.out_of_retries.items()):
            has_retries = len(self._crashes[key]) <= self._retries
            if has_retries or self._has_a_better_worker(last, nothing_else_to_try):
                self._canaries.discard(key)
                yield self.out_of_retries.pop(key).need

    def take_failed(self, *, nothing_else_to_try: bool) -> Iterator[Crash]:
        """Release the runs that have failed for reasons of their own."""
        for key, last in list(self.out_of_retries.items()):
            if self._others_can_train(last, nothing_else_to_try) and not self._unverified_workers(key):
                del self._crashes[key]
                yield self.out_of_retries.pop(key)
        if not self.out_of_retries:
            self._canaries.clear()

    def workers_to_verify(self, *, nothing_else_to_try: bool) -> set[Worker]:
        """Those that have to train again before a run that they crashed can be called failed."""
        held = self.out_of_retries.items()
        keys = (key for key, last in held if self._others_can_train(last, nothing_else_to_try))
        return {worker for key in keys for worker in self._unverified_workers(key)}

    def looks_systematic(self) -> bool:
        return len(self._canaries & self.out_of_retries.keys()) >= _MAX_FAILED_CANARIES

    def choose_canary(self, candidates: Sequence[Need]) -> Need:
        """A candidate that makes the failing call and is least like every run that is out of retries."""
        crashed = [asdict(crash.run) for crash in self.out_of_retries.values()]
        call = next(iter(self.out_of_retries.values())).event.call

        def merit(need: Need) -> tuple[bool, int]:
            fields = asdict(need.run)
            differences = sum(all(value != each[name] for each in crashed) for name, value in fields.items())
            return _makes(need, call), differences

        chosen = max(reversed(candidates), key=merit)
        self._canaries.add(chosen.run.key)
        return chosen

    def systematic_error(self) -> SearchError:
        first = next(iter(self.out_of_retries.values()))
        return SearchError(
            "every run that was tried failed, so the search has stopped. "
            f"{first.run.describe()}:\n{first.event.report}"
        )

    def _may_be_the_workers_fault(self, crash: Crash) -> bool:
        if crash.event.lost_its_workers or self._free_retries[crash.run.key] >= _MAX_FREE_RETRIES:
            return False
        return not self._health.has_trained_since(crash.worker, crash.moment)

    def _unverified_workers(self, key: str) -> set[Worker]:
        return {crash.worker for crash in self._crashes[key] if self._may_be_the_workers_fault(crash)}

    def _is_free(self, crash: Crash, in_service: Sequence[Worker]) -> bool:
        """Whether it costs no retry: its worker is retired, or has gone before it could be verified."""
        if self._health.is_retired(crash.worker):
            return self._free_retries[crash.run.key] < _MAX_FREE_RETRIES
        return crash.worker not in in_service and self._may_be_the_workers_fault(crash)

    def _has_a_better_worker(self, last: Crash, nothing_else_to_try: bool) -> bool:
        health, tried = self._health, {crash.worker for crash in self._crashes[last.run.key]}
        if last.event.lost_its_workers or health.has_got_past(last.epoch, last.event.call, tried):
            return False
        others = [worker for worker in health.in_service() if worker not in tried]
        return health.has_got_past(last.epoch, last.event.call, others) or (
            nothing_else_to_try and any(map(health.is_untried, others))
        )

    def _others_can_train(self, crash: Crash, nothing_else_to_try: bool) -> bool:
        if self._health.has_got_past(crash.epoch, crash.event.call):
            return True
        # After a resume, the runs that are left may be just those that cannot train. So the record counts too.
        records = self._records.values()
        complete = {
            each.run.method for each in records if each.has_reached(each.run.epochs) and not each.stopped
        }
        is_alone = nothing_else_to_try and not self.looks_systematic()
        is_new_method = crash.run.method not in complete and not self._health.has_ended_a_segment
        return bool(complete) and (is_alone or (is_new_method and crash.event.call is None))


def _makes(need: Need, call: Call | None) -> bool:
    makes = {"save": need.until < need.run.epochs, "load": need.continued, "test": False}
    return call is None or need.tested or makes[call]
