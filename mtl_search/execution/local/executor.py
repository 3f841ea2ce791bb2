"""Runs segments in long-lived subprocesses on this machine."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import wait

from mtl_search.core.errors import MtlSearchError, SearchError, UnsuitableDevice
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
        self._placements = {
            Worker(f"worker {number} ({each.label})", device=each.card or "cpu"): each
            for number, each in enumerate(placements)
        }
        self._deaths_while_loading: Counter[Worker] = Counter()
        self._processes: dict[Worker, WorkerProcess] = {}
        self._suspended_until: dict[Worker, float] = {}
        for worker in self._placements:
            self._start(worker)

    def describe(self) -> ProblemInfo | None:
        is_asked = any(process.run_key is not None for process in self._processes.values())
        if self._info is None and not is_asked and (free := self.free_workers()):
            self._processes[free[0]].assign(_DESCRIBING, DESCRIBE)
        self.poll(0.05)
        return self._info

    def workers(self) -> list[Worker]:
        return [worker for worker in self._placements if not self._cannot_load(worker)]

    def free_workers(self) -> list[Worker]:
        return [worker for worker, process in self._processes.items() if process.is_idle]

    def submit(self, segment: Segment, worker: Worker | None = None) -> None:
        self._processes[worker or self.free_workers()[0]].assign(segment.key, segment)

    def suspend(self, worker: Worker, seconds: float) -> None:
        if worker in self._processes:
            self._processes[worker].kill()
            del self._processes[worker]
        self._suspended_until[worker] = time.monotonic() + seconds

    def poll(self, timeout: float) -> list[Event]:
        for worker, until in list(self._suspended_until.items()):
            if time.monotonic() >= until:
                del self._suspended_until[worker]
                self._start(worker)
        readable = wait([process.connection for process in self._processes.values()], timeout)
        due = [
            (worker, process)
            for worker, process in self._processes.items()
            if process.connection in readable or process.death() or self._silence(process)
        ]
        return [event for worker, process in due for event in self._events_of(worker, process)]

    def pause(self) -> None:
        for process in self._processes.values():
            if process.run_key is not None:
                process.send(PAUSE)

    def close(self) -> None:
        # Idle workers get a moment to flush the user's files and run their exit handlers.
        processes, deadline = self._processes.values(), time.monotonic() + _EXIT_SECONDS
        try:
            for process in processes:
                process.connection.close() if process.is_idle else process.kill()
            for process in processes:
                process.wait(deadline)
        finally:
            for process in processes:
                process.kill()
            self._processes, self._suspended_until = {}, {}

    def _start(self, worker: Worker) -> None:
        self._processes[worker] = WorkerProcess(worker.name, self._placements[worker], self._source)

    def _cannot_load(self, worker: Worker) -> bool:
        return self._deaths_while_loading[worker] > _DEATHS_IN_A_ROW_WHILE_LOADING

    def _events_of(self, worker: Worker, process: WorkerProcess) -> Iterator[Event]:
        # Asked first, so that all a dead process has sent is read before it is replaced.
        death = process.death()
        for message in process.receive():
            # The problem has loaded before, so this is no fault of the study.
            if type(message) is SearchError and not process.is_ready and self._info is not None:
                death = str(message)
            elif isinstance(message, UnsuitableDevice) and self.workers() != [worker]:
                self._warn(f"{worker.name} is set aside: {message}\nThe search goes on without it.")
                process.kill()
                del self._processes[worker], self._placements[worker]
                if process.run_key and process.run_key != _DESCRIBING:
                    yield Ended(process.run_key, [])
                return
            elif isinstance(message, MtlSearchError):
                raise message
            elif message == READY:
                process.is_ready = True
                if self._info is not None:
                    self._deaths_while_loading[worker] = 0
            elif isinstance(message, ProblemInfo):
                self._info, process.run_key = message, None
            else:
                if isinstance(message, Ended | Crashed):
                    process.run_key = None
                if isinstance(message, Crashed) and _leaves_a_bad_process(message):
                    death = "the worker was replaced"
                yield message
        if cause := death or self._silence(process):
            yield from self._replace(worker, process, cause)

    def _silence(self, process: WorkerProcess) -> str | None:
        """The cause to report, if the process has been silent for too long."""
        limit = self._silence_seconds
        # Building a data set's cache may take any time.
        if limit is None or process.run_key == _DESCRIBING or process.is_idle:
            return None
        if not process.is_ready:
            limit = max(limit, _START_UP_SECONDS)
        if time.monotonic() - process.last_heard <= limit:
            return None
        return f"the worker was silent for {limit:g} s (execution.silence_seconds)"

    def _replace(self, worker: Worker, process: WorkerProcess, cause: str) -> Iterator[Crashed]:
        pause = 0.0
        if not process.is_ready or process.run_key == _DESCRIBING:
            self._deaths_while_loading[worker] += 1
            if not self.workers():
                raise SearchError(f"workers keep dying while they load the problem: {cause}")
            if self._cannot_load(worker):
                pause, last_line = _PAUSE_AFTER_SUCH_DEATHS_SECONDS, cause.splitlines()[-1]
                self._warn(f"{worker.name} cannot load the problem, and sits out {pause:g} s: {last_line}")
        elif process.run_key is not None:
            yield Crashed(process.run_key, cause)
        self.suspend(worker, pause)


def _leaves_a_bad_process(crashed: Crashed) -> bool:
    """It may hold memory or a GPU's context that would fail its next run too."""
    return crashed.is_out_of_memory or "CUDA error" in crashed.report or "HIP error" in crashed.report
