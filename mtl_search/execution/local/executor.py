"""Runs segments in long-lived subprocesses on this machine."""

import time
from collections.abc import Iterator, Sequence
from multiprocessing.connection import wait

from mtl_search.core.errors import MtlSearchError, SearchError
from mtl_search.core.trainer import ProblemInfo, ProblemSource
from mtl_search.execution.devices import Placement
from mtl_search.execution.local.process import WorkerProcess
from mtl_search.execution.messages import DESCRIBE, PAUSE, READY, Crashed, Ended, Event, Segment

_DESCRIBING = "the problem"
_START_UP_SECONDS = 900.0
_EXIT_SECONDS = 3.0
_DEATHS_IN_A_ROW_FOR_EACH_WORKER = 5
# After these, a process may hold memory or a CUDA context that would fail its next run too.
_POISONOUS = ("MemoryError", "out of memory", "can't allocate memory", "CUDA error")


class LocalExecutor:
    """An `Executor` that replaces any worker that dies or falls silent."""

    def __init__(
        self, source: ProblemSource, placements: Sequence[Placement], silence_seconds: float | None
    ) -> None:
        self._source, self._silence_seconds = source, silence_seconds
        self._info: ProblemInfo | None = None
        self._deaths_while_loading = 0
        self._workers = [WorkerProcess(number, each, source) for number, each in enumerate(placements)]

    def describe(self) -> ProblemInfo | None:
        if self._info is None and all(worker.run_key is None for worker in self._workers) and self._idle():
            self._assign(_DESCRIBING, DESCRIBE)
        self.poll(0.05)
        return self._info

    def workers(self) -> int:
        return len(self._workers)

    def free_workers(self) -> int:
        return len(self._idle())

    def submit(self, segment: Segment) -> None:
        self._assign(segment.run.key, segment)

    def poll(self, timeout: float) -> list[Event]:
        speaking = wait([worker.connection for worker in self._workers], timeout)
        due = [worker for worker in self._workers if worker.connection in speaking or self._is_lost(worker)]
        return [event for worker in due for event in self._events_of(worker)]

    def pause(self) -> None:
        for worker in self._workers:
            if worker.run_key is not None:
                worker.send(PAUSE)

    def close(self) -> None:
        # Idle workers get a moment to flush the user's files and run their exit handlers.
        idle = self._idle()
        deadline = time.monotonic() + _EXIT_SECONDS
        try:
            for worker in self._workers:
                worker.connection.close() if worker in idle else worker.kill()
            for worker in idle:
                worker.wait(deadline)
        finally:
            for worker in self._workers:
                worker.kill()
            self._workers = []

    def _idle(self) -> list[WorkerProcess]:
        return [worker for worker in self._workers if worker.is_ready and worker.run_key is None]

    def _assign(self, key: str, message: object) -> None:
        worker = self._idle()[0]
        worker.run_key, worker.last_heard = key, time.monotonic()
        worker.send(message)

    def _events_of(self, worker: WorkerProcess) -> Iterator[Event]:
        # Asked first, so that all a dead worker has sent is read before it is replaced.
        death = worker.death()
        for message in worker.receive():
            if isinstance(message, MtlSearchError):
                raise message
            if message == READY:
                worker.is_ready = True
            elif isinstance(message, ProblemInfo):
                self._info, worker.run_key = message, None
            else:
                self._deaths_while_loading = 0
                if isinstance(message, Ended | Crashed):
                    worker.run_key = None
                if isinstance(message, Crashed) and any(sign in message.report for sign in _POISONOUS):
                    death = "the worker was replaced"
                yield message
        if cause := death or self._silence(worker):
            yield from self._replace(worker, cause)

    def _is_lost(self, worker: WorkerProcess) -> bool:
        return bool(worker.death() or self._silence(worker))

    def _silence(self, worker: WorkerProcess) -> str | None:
        limit = self._silence_seconds
        # Building a data set's cache may take any time.
        if limit is None or worker.run_key == _DESCRIBING or (worker.is_ready and worker.run_key is None):
            return None
        if not worker.is_ready:
            limit = max(limit, _START_UP_SECONDS)
        if time.monotonic() - worker.last_heard <= limit:
            return None
        return f"the worker was silent for {limit:g} s (execution.silence_seconds)"

    def _replace(self, worker: WorkerProcess, cause: str) -> Iterator[Crashed]:
        worker.kill()
        if not worker.is_ready or worker.run_key == _DESCRIBING:
            self._deaths_while_loading += 1
            if self._deaths_while_loading > _DEATHS_IN_A_ROW_FOR_EACH_WORKER * len(self._workers):
                raise SearchError(f"workers keep dying while they load the problem: {cause}")
        elif worker.run_key is not None:
            yield Crashed(worker.run_key, cause)
        self._workers[worker.number] = WorkerProcess(worker.number, worker.placement, self._source)
