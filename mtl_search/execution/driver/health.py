"""Keeps track of which workers can be trusted with a run.

A worker that crashes two runs in a row is checked: it trains one epoch of a run that is known to train. It is retired
if that crashes too, or if other workers have trained the runs that it crashed. After a pause it is checked again.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from mtl_search.core.errors import SearchError
from mtl_search.execution.executor import Executor, Log, Worker
from mtl_search.execution.messages import Call, Crashed

FIRST_BACKOFF_SECONDS = 2.0
SCALE_DOWN_SECONDS = 1800.0

_MAX_BACKOFF_SECONDS = 600.0
_MAX_CRASHED_RUNS = 2
_MAX_FAILED_CHECKS = 3


@dataclass
class _WorkerState:
    """What is known of one worker. Times are `time.monotonic`."""

    epochs: int = 0
    """The furthest that it has taken any run."""
    calls: set[Call | None] = field(default_factory=lambda: {None})
    trained_at: float = -math.inf
    crashed: set[str] = field(default_factory=set)
    """The runs that it has crashed since its last epoch, at `trained_at`."""
    ended_at: float = -math.inf
    blamed: set[str] = field(default_factory=set)
    """The runs that it has crashed since its last whole segment, at `ended_at`, and that others then trained."""
    last_crash: str = ""
    retired_at: float | None = None
    failed_checks: int = 0
    backoff_seconds: float = 0.0
    needs_backoff: bool = False
    scaled_down_until: float = -math.inf


class Health:
    def __init__(self, executor: Executor, log: Log) -> None:
        self.has_ended_a_segment = False
        self._executor, self._log = executor, log
        self._states: defaultdict[Worker, _WorkerState] = defaultdict(_WorkerState)
        self._scaled_down_at: dict[str, float] = {}

    def in_service(self) -> list[Worker]:
        return [worker for worker in self._not_scaled_down() if not self.is_retired(worker)]

    def is_retired(self, worker: Worker) -> bool:
        return self._states[worker].retired_at is not None

    def needs_a_check(self, worker: Worker) -> bool:
        return self.is_retired(worker) or len(self._states[worker].crashed) >= _MAX_CRASHED_RUNS

    def has_just_crashed(self, worker: Worker) -> bool:
        return bool(self._states[worker].crashed)

    def is_untried(self, worker: Worker) -> bool:
        return self._states[worker].trained_at == -math.inf and not self.has_just_crashed(worker)

    def has_trained_since(self, worker: Worker, moment: float) -> bool:
        return self._states[worker].trained_at > moment

    def has_got_past(self, epoch: int, call: Call | None, among: Iterable[Worker] | None = None) -> bool:
        """Whether one of these workers, or any there has been, has trained that epoch and made that call."""
        states = self._states.values() if among is None else [self._states[each] for each in among]
        return any(each.epochs > epoch and call in each.calls for each in states)

    def trained(self, worker: Worker, epochs: int, calls: Iterable[Call] = ()) -> None:
        state = self._states[worker]
        state.epochs, state.trained_at = max(state.epochs, epochs), time.monotonic()
        state.calls.update(calls)
        state.crashed.clear()

    def ended_a_segment(self, worker: Worker) -> None:
        self._states[worker].ended_at = time.monotonic()
        self._states[worker].blamed.clear()
        self.has_ended_a_segment = True

    def crashed(self, worker: Worker, event: Crashed) -> None:
        state = self._states[worker]
        state.crashed.add(event.key)
        state.last_crash = event.report

    def blame(self, worker: Worker, key: str, crashed_at: float) -> None:
        """Another worker has taken the run `key` past the point at which this one crashed."""
        state = self._states[worker]
        if crashed_at > state.ended_at and state.retired_at is None:
            state.blamed.add(key)
            if len(state.blamed) >= _MAX_CRASHED_RUNS:
                self._retire(worker)

    def passed_a_check(self, worker: Worker) -> None:
        state = self._states[worker]
        if state.retired_at is not None:
            self._log.note(f"{worker.name} trains again, and is back in the search.")
            state.blamed.clear()
            # What it crashed before is not held against it twice.
            state.ended_at = time.monotonic()
        state.retired_at, state.failed_checks, state.needs_backoff = None, 0, False

    def failed_a_check(self, worker: Worker, event: Crashed) -> None:
        self.crashed(worker, event)
        self._states[worker].failed_checks += 1
        self._retire(worker)

    def scale_down(self, worker: Worker, since: float) -> bool:
        """Suspend a worker that ran out of memory, unless its device was scaled down after the time `since`.

        Returns False if the worker had the device to itself, so that the crash counts.
        """
        if self._scaled_down_at.get(worker.device, -math.inf) > since:
            return True
        others = [each for each in self.in_service() if each.device == worker.device and each != worker]
        if not others:
            return False
        now = self._scaled_down_at[worker.device] = time.monotonic()
        self._states[worker].scaled_down_until = now + SCALE_DOWN_SECONDS
        self._executor.suspend(worker, SCALE_DOWN_SECONDS)
        self._log.warn(
            f"{worker.name} ran out of memory, which {len(others) + 1} workers shared. For the next "
            f"{SCALE_DOWN_SECONDS / 60:g} minutes there is one fewer there. Its run goes on, and has lost no retry."
        )
        return True

    def scale_up(self, *, everywhere: bool) -> None:
        """Undo `scale_down`: `everywhere`, or else for one worker of each device that has none left."""
        if not self._scaled_down_at:
            return
        used = {worker.device for worker in self.in_service()}
        for worker in self._executor.workers():
            state = self._states[worker]
            if state.scaled_down_until > time.monotonic() and (everywhere or worker.device not in used):
                state.scaled_down_until = -math.inf
                self._executor.suspend(worker, 0)
                used.add(worker.device)

    def suspend_the_retired(self) -> None:
        for worker in self._executor.free_workers():
            if (state := self._states[worker]).needs_backoff:
                state.needs_backoff = False
                doubled = 2 * state.backoff_seconds or FIRST_BACKOFF_SECONDS
                state.backoff_seconds = min(doubled, _MAX_BACKOFF_SECONDS)
                self._executor.suspend(worker, state.backoff_seconds)

    def raise_if_all_are_broken(self) -> None:
        """Not if a healthy worker has left the cluster meanwhile, since another like it may join."""
        if not any(each.failed_checks for each in self._states.values()):
            return
        states = [self._states[worker] for worker in self._not_scaled_down()]
        if not states or any(each.failed_checks < _MAX_FAILED_CHECKS for each in states):
            return
        first = min(each.retired_at or math.inf for each in states)
        if not any(each.trained_at > first and not each.crashed for each in self._states.values()):
            raise SearchError(
                "no worker can train any more, not even a run that has trained before, so the search has stopped. "
                f"No run was marked as failed for that.\n{states[0].last_crash}"
            )

    def _not_scaled_down(self) -> list[Worker]:
        now = time.monotonic()
        return [each for each in self._executor.workers() if self._states[each].scaled_down_until <= now]

    def _retire(self, worker: Worker) -> None:
        state = self._states[worker]
        state.needs_backoff = True
        if state.retired_at is None:
            state.retired_at = time.monotonic()
            self._log.warn(
                f"{worker.name} is retired, because it crashes runs that have trained elsewhere or before: "
                f"{state.last_crash.splitlines()[-1]}\nIts card or machine may be broken. Its crashes count "
                "against no run, and it comes back when it passes a check."
            )
