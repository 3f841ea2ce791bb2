"""Runs segments in long-lived subprocesses on this machine."""

import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import wait

from mtl_search.core.errors import MtlSearchError, SearchError
from mtl_search.core.trainer import ProblemInfo, ProblemSource
from mtl_search.execution.devices import Placement
from mtl_search.execution.executor import Worker
from mtl_search.execution.local.process import WorkerProcess
from mtl_search.execution.messages import DESCRIBE, PAUSE, READY, Crashed, Ended, Event, Segment

_DESCRIBING = "the problem"
_START_UP_SECONDS = 900.0
_EXIT_SECONDS = 3.0
_DEATHS_IN_A_ROW_WHILE_LOADING = 5
_PAUSE_AFTER_SUCH_DEATHS_SECONDS = 300.0


class LocalExecutor:
    """An `Executor` that replaces any worker that dies or falls silent."""

    def __init__(
        self,
        source: ProblemSource,
        placements: Sequence[Placement],
        silence_seconds: float | None,
        warn: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._source, self._silence_seconds, self._warn = source, silence_seconds, warn
        self._info: ProblemInfo | None = None
        self._placements = placements
        self._seats = [
            Worker(f"worker {number} ({each.label})", device=each.card or "cpu")
            for number, each in enumerate(placements)
        ]
        self._deaths_while_loading = [0] * len(placements)
        self._suspended_until: dict[int, float] = {}
        self._workers = [self._start(number) for number in range(len(placements))]

    def describe(self) -> ProblemInfo | None:
        if self._info is None and all(worker.run_key is None for worker in self._workers) and self._idle():
            self._assign(self._idle()[0], _DESCRIBING, DESCRIBE)
        self.poll(0.05)
        return self._info

    def workers(self) -> list[Worker]:
        return [seat for number, seat in enumerate(self._seats) if not self._cannot_load(number)]

    def free_workers(self) -> list[Worker]:
        return [self._seats[worker.number] for worker in self._idle()]

    def submit(self, segment: Segment, worker: Worker | None = None) -> None:
        process = next(each for each in self._idle() if worker in (None, self._seats[each.number]))
        self._assign(process, segment.key, segment)

    def suspend(self, worker: Worker, seconds: float) -> None:
        number = self._seats.index(worker)
        for process in [each for each in self._workers if each.number == number]:
            process.kill()
            self._workers.remove(process)
        self._suspended_until[number] = time.monotonic() + seconds

    def poll(self, timeout: float) -> list[Event]:
        for number, until in list(self._suspended_until.items()):
            if time.monotonic() >= until:
                del self._suspended_until[number]
                self._workers.append(self._start(number))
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
            self._workers, self._suspended_until = [], {}

    def _idle(self) -> list[WorkerProcess]:
        return [worker for worker in self._workers if worker.is_ready and worker.run_key is None]

    def _start(self, number: int) -> WorkerProcess:
        return WorkerProcess(number, self._seats[number].name, self._placements[number], self._source)

    def _cannot_load(self, number: int) -> bool:
        return self._deaths_while_loading[number] > _DEATHS_IN_A_ROW_WHILE_LOADING

    def _assign(self, worker: WorkerProcess, key: str, message: object) -> None:
        worker.run_key, worker.last_heard = key, time.monotonic()
        worker.send(message)

    def _events_of(self, worker: WorkerProcess) -> Iterator[Event]:
        # Asked first, so that all a dead worker has sent is read before it is replaced.
        death = worker.death()
        for message in worker.receive():
            # The problem has loaded before, so this is no fault of the study.
            if type(message) is SearchError and not worker.is_ready and self._info is not None:
                death = str(message)
            elif isinstance(message, MtlSearchError):
                raise message
            elif message == READY:
                worker.is_ready = True
                if self._info is not None:
                    self._deaths_while_loading[worker.number] = 0
            elif isinstance(message, ProblemInfo):
                self._info, worker.run_key = message, None
            else:
                if isinstance(message, Ended | Crashed):
                    worker.run_key = None
                if isinstance(message, Crashed) and _leaves_a_bad_process(message):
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
        pause = 0.0
        if not worker.is_ready or worker.run_key == _DESCRIBING:
            self._deaths_while_loading[worker.number] += 1
            if not self.workers():
                raise SearchError(f"workers keep dying while they load the problem: {cause}")
            if self._cannot_load(worker.number):
                pause, name = _PAUSE_AFTER_SUCH_DEATHS_SECONDS, self._seats[worker.number].name
                self._warn(
                    f"{name} cannot load the problem, and sits out {pause:g} s: {cause.splitlines()[-1]}"
                )
        elif worker.run_key is not None:
            yield Crashed(worker.run_key, cause)
        self.suspend(self._seats[worker.number], pause)


def _leaves_a_bad_process(crashed: Crashed) -> bool:
    """It may hold memory or a GPU's context that would fail its next run too."""
    return crashed.is_out_of_memory or "CUDA error" in crashed.report or "HIP error" in crashed.report
