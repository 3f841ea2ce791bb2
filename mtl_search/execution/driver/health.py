"""Keeps track of which workers can be trusted with a run.

A worker that crashes two runs in a row is checked: it trains one epoch of a run that is known to train. It is retired
if that crashes too, or if other workers have trained the runs that it crashed. After a pause it is checked again.
"""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field

from mtl_search.core.errors import SearchError
from mtl_search.execution.executor import Executor, Log, Worker
from mtl_search.execution.messages import Call, Crashed

FIRST_PAUSE_SECONDS = 2.0
CROWDED_SECONDS = 1800.0

_LONGEST_PAUSE_SECONDS = 600.0
_CRASHED_RUNS_THAT_COUNT = 2
_FAILED_CHECKS_THAT_STOP = 3


@dataclass
class _Standing:
    """`crashed` are the runs that it has crashed since its last epoch, at `trained_at`.

    `blamed` are those that it has crashed since its last whole segment, at `ended_at`, and others have then trained.
    """

    epochs: int = 0
    calls: set[Call | None] = field(default_factory=lambda: {None})
    trained_at: float = -math.inf
    ended_at: float = -math.inf
    crashed: set[str] = field(default_factory=set)
    blamed: set[str] = field(default_factory=set)
    last_crash: str = ""
    is_tried: bool = False
    retired_at: float | None = None
    failed_checks: int = 0
    pause: float = 0.0
    owes_a_pause: bool = False
    crowded_out_until: float = -math.inf


class Health:
    def __init__(self, executor: Executor, log: Log) -> None:
        self._executor, self._log = executor, log
        self._standings: dict[Worker, _Standing] = {}
        self._thinned_at: dict[str, float] = {}

    def in_service(self) -> list[Worker]:
        return [worker for worker in self._wanted() if not self.is_retired(worker)]

    def is_retired(self, worker: Worker) -> bool:
        return self._of(worker).retired_at is not None

    def needs_a_check(self, worker: Worker) -> bool:
        return self.is_retired(worker) or len(self._of(worker).crashed) >= _CRASHED_RUNS_THAT_COUNT

    def has_just_crashed(self, worker: Worker) -> bool:
        return bool(self._of(worker).crashed)

    def is_untried(self, worker: Worker) -> bool:
        return not self._of(worker).is_tried

    def has_trained_since(self, worker: Worker, moment: float) -> bool:
        return self._of(worker).trained_at > moment

    def has_got_past(self, epoch: int, call: Call | None, among: Iterable[Worker] | None = None) -> bool:
        """Whether one of these workers, or any there has been, has trained that epoch and made that call."""
        standings = self._standings.values() if among is None else map(self._of, among)
        return any(each.epochs > epoch and call in each.calls for each in standings)

    def trained(self, worker: Worker, epochs: int, calls: Iterable[Call] = ()) -> None:
        standing = self._of(worker)
        standing.epochs, standing.trained_at = max(standing.epochs, epochs), time.monotonic()
        standing.calls.update(calls)
        standing.crashed.clear()
        standing.is_tried = True

    def ended_a_segment(self, worker: Worker) -> None:
        self._of(worker).ended_at = time.monotonic()
        self._of(worker).blamed.clear()

    def crashed(self, worker: Worker, event: Crashed) -> None:
        standing = self._of(worker)
        standing.crashed.add(event.key)
        standing.last_crash, standing.is_tried = event.report, True

    def blame(self, worker: Worker, key: str, crashed_at: float) -> None:
        """Another worker has taken the run `key` past the point at which this one crashed."""
        standing = self._of(worker)
        if crashed_at > standing.ended_at and standing.retired_at is None:
            standing.blamed.add(key)
            if len(standing.blamed) >= _CRASHED_RUNS_THAT_COUNT:
                self._retire(worker)

    def passed_a_check(self, worker: Worker) -> None:
        standing = self._of(worker)
        if standing.retired_at is not None:
            self._log.note(f"{worker.name} trains again, and is back in the search.")
            standing.blamed.clear()
            # What it crashed before is not held against it twice.
            standing.ended_at = time.monotonic()
        standing.retired_at, standing.failed_checks, standing.owes_a_pause = None, 0, False

    def failed_a_check(self, worker: Worker, event: Crashed) -> None:
        self.crashed(worker, event)
        self._of(worker).failed_checks += 1
        self._retire(worker)

    def make_room(self, worker: Worker, since: float) -> bool:
        """After `worker` has run out of memory: whether it had neighbours at some time `since`. It now has fewer."""
        if self._thinned_at.get(worker.device, -math.inf) > since:
            return True
        others = [each for each in self.in_service() if each.device == worker.device and each != worker]
        if not others:
            return False
        now = self._thinned_at[worker.device] = time.monotonic()
        self._of(worker).crowded_out_until = now + CROWDED_SECONDS
        self._executor.suspend(worker, CROWDED_SECONDS)
        self._log.warn(
            f"{worker.name} ran out of memory, which {len(others) + 1} workers shared. For the next "
            f"{CROWDED_SECONDS / 60:g} minutes there is one fewer there. Its run goes on, and has lost no retry."
        )
        return True

    def refill(self, *, everywhere: bool) -> None:
        """Bring back those that made room: where nobody is left, or after a run that fits nowhere."""
        if not self._thinned_at:
            return
        used = set() if everywhere else {worker.device for worker in self.in_service()}
        for worker in self._executor.workers():
            if self._of(worker).crowded_out_until > time.monotonic() and worker.device not in used:
                self._of(worker).crowded_out_until = -math.inf
                self._executor.suspend(worker, 0)
                used |= set() if everywhere else {worker.device}

    def suspend_the_retired(self) -> None:
        for worker in self._executor.free_workers():
            if (standing := self._of(worker)).owes_a_pause:
                standing.owes_a_pause = False
                standing.pause = min(2 * standing.pause or FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
                self._executor.suspend(worker, standing.pause)

    def raise_if_hopeless(self) -> None:
        """Unless a worker that has left could still train: then another may come."""
        if not any(each.failed_checks for each in self._standings.values()):
            return
        standings = [self._of(worker) for worker in self._wanted()]
        if not standings or any(each.failed_checks < _FAILED_CHECKS_THAT_STOP for each in standings):
            return
        first = min(each.retired_at or math.inf for each in standings)
        if not any(each.trained_at > first and not each.crashed for each in self._standings.values()):
            raise SearchError(
                "no worker can train any more, not even a run that has trained before, so the search has stopped. "
                f"No run was marked as failed for that.\n{standings[0].last_crash}"
            )

    def _wanted(self) -> list[Worker]:
        now = time.monotonic()
        return [worker for worker in self._executor.workers() if self._of(worker).crowded_out_until <= now]

    def _retire(self, worker: Worker) -> None:
        standing = self._of(worker)
        standing.owes_a_pause = True
        if standing.retired_at is None:
            standing.retired_at = time.monotonic()
            self._log.warn(
                f"{worker.name} is retired, because it crashes runs that have trained elsewhere or before: "
                f"{standing.last_crash.splitlines()[-1]}\nIts card or machine may be broken. Its crashes count "
                "against no run, and it comes back when it passes a check."
            )

    def _of(self, worker: Worker) -> _Standing:
        if worker not in self._standings:
            self._standings[worker] = _Standing()
        return self._standings[worker]
