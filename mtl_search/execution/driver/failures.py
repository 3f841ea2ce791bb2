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

_FAILED_PROBES_THAT_STOP = 2
# How long a retry that is not the last waits for another worker, while its own stands idle.
_ELSEWHERE_SECONDS = 10.0
# A run that breaks every card that it meets must still end.
_MOST_PARDONS = 20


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
    """A run that is out of retries is only a suspect, until the fault is known to be its own.

    Each worker that crashed it must have trained again, and one of them must have got another run past that epoch and
    that call. Meanwhile the runs least like the suspects are tried as probes. If they fail too, the error is in the
    problem and not in a setting: the search stops with nothing marked as failed, and resumes once it is fixed.
    """

    def __init__(self, retries: int, records: Mapping[str, RunRecord], health: Health) -> None:
        self.suspects: dict[str, Crash] = {}
        self._retries, self._records, self._health = retries, records, health
        self._crashes: dict[str, list[Crash]] = {}
        self._furthest: dict[str, int] = {}
        self._pardons: Counter[str] = Counter()
        self._probes: set[str] = set()
        self._has_ended_a_segment = False

    def crashed(self, crash: Crash) -> bool:
        """Whether to retry."""
        key = crash.run.key
        self.reached(key, crash.epoch, crash.worker)
        self._furthest[key] = max(crash.epoch, self._furthest.get(key, 0))
        self._crashes.setdefault(key, []).append(crash)
        if len(self._crashes[key]) > self._retries:
            self.suspects[key] = crash
        return key not in self.suspects

    def reached(self, key: str, epochs: int, worker: Worker) -> None:
        """Getting further than before restores a run's retries, as preemption needs."""
        if key in self._crashes and epochs > self._furthest[key]:
            for crash in self._crashes.pop(key):
                if crash.worker != worker:
                    self._health.blame(crash.worker, key, crash.moment)

    def ended_a_segment(self) -> None:
        self._has_ended_a_segment = True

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
            if is_fresh or time.monotonic() - last.moment > _ELSEWHERE_SECONDS:
                return True
        return all(risks(worker) <= risks(each) for each in in_service)

    def reprieved(self, *, nothing_else_to_try: bool) -> Iterator[Need]:
        """Take out the suspects that get another try, because their workers may have been at fault."""
        in_service = self._health.in_service() if self._crashes else []
        for key, crashes in self._crashes.items():
            kept = [crash for crash in crashes if not self._is_pardoned(crash, in_service)]
            self._pardons[key] += len(crashes) - len(kept)
            crashes[:] = kept
        for key, last in list(self.suspects.items()):
            if len(self._crashes[key]) <= self._retries or self._has_a_better_worker(
                last, nothing_else_to_try
            ):
                self._probes.discard(key)
                yield self.suspects.pop(key).need

    def confirmed(self, *, nothing_else_to_try: bool) -> Iterator[Crash]:
        """Take out the suspects that have failed for reasons of their own."""
        for key, last in list(self.suspects.items()):
            if self._stands_out(last, nothing_else_to_try) and not self._in_doubt(key):
                del self._crashes[key]
                yield self.suspects.pop(key)
        if not self.suspects:
            self._probes.clear()

    def workers_in_doubt(self, *, nothing_else_to_try: bool) -> set[Worker]:
        """Those that have to train again before a suspect can be called failed."""
        clear = (key for key, last in self.suspects.items() if self._stands_out(last, nothing_else_to_try))
        return {worker for key in clear for worker in self._in_doubt(key)}

    def looks_systematic(self) -> bool:
        return len(self._probes & self.suspects.keys()) >= _FAILED_PROBES_THAT_STOP

    def choose_probe(self, candidates: Sequence[Need]) -> Need:
        """A candidate that makes the failing call and is least like every suspect."""
        suspects = [asdict(crash.run) for crash in self.suspects.values()]
        call = next(iter(self.suspects.values())).event.call

        def merit(need: Need) -> tuple[bool, int]:
            fields = asdict(need.run)
            differences = sum(all(value != each[name] for each in suspects) for name, value in fields.items())
            return _makes(need, call), differences

        chosen = max(reversed(candidates), key=merit)
        self._probes.add(chosen.run.key)
        return chosen

    def systematic_error(self) -> SearchError:
        first = next(iter(self.suspects.values()))
        return SearchError(
            "every run that was tried failed, so the search has stopped. "
            f"{first.run.describe()}:\n{first.event.report}"
        )

    def _is_in_doubt(self, crash: Crash) -> bool:
        stands = crash.event.lost_its_workers or self._pardons[crash.run.key] >= _MOST_PARDONS
        return not stands and not self._health.has_trained_since(crash.worker, crash.moment)

    def _in_doubt(self, key: str) -> set[Worker]:
        return {crash.worker for crash in self._crashes[key] if self._is_in_doubt(crash)}

    def _is_pardoned(self, crash: Crash, in_service: Sequence[Worker]) -> bool:
        if self._health.is_retired(crash.worker):
            return self._pardons[crash.run.key] < _MOST_PARDONS
        return crash.worker not in in_service and self._is_in_doubt(crash)

    def _has_a_better_worker(self, last: Crash, nothing_else_to_try: bool) -> bool:
        health, tried = self._health, {crash.worker for crash in self._crashes[last.run.key]}
        if last.event.lost_its_workers or health.has_got_past(last.epoch, last.event.call, tried):
            return False
        others = [worker for worker in health.in_service() if worker not in tried]
        return health.has_got_past(last.epoch, last.event.call, others) or (
            nothing_else_to_try and any(map(health.is_untried, others))
        )

    def _stands_out(self, crash: Crash, nothing_else_to_try: bool) -> bool:
        """After a resume, the runs that are left may be just those that cannot train."""
        if self._health.has_got_past(crash.epoch, crash.event.call):
            return True
        complete = {
            r.run.method for r in self._records.values() if r.epochs == r.run.epochs and not r.stopped
        }
        is_alone = nothing_else_to_try and not self.looks_systematic()
        is_its_method = (
            crash.run.method not in complete and crash.event.call is None and not self._has_ended_a_segment
        )
        return bool(complete) and (is_alone or is_its_method)


def _makes(need: Need, call: Call | None) -> bool:
    makes = {"save": need.until < need.run.epochs, "load": need.continued, "test": False}
    return call is None or need.tested or makes[call]
