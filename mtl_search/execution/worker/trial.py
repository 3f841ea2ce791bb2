"""Puts code that trains through a `Trial` behind the `Trainer` protocol: a function, or a script."""

import importlib
import inspect
import shutil
import socket
import sys
import tempfile
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from greenlet import greenlet

from mtl_search.core.errors import InputError
from mtl_search.core.records import BatchLog
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Host, MetricValues, ProblemInfo, ProblemSource, Split, StoppedEarly
from mtl_search.core.trial_messages import (
    ADDRESS_VARIABLE,
    Assignment,
    Finish,
    Finished,
    GoOn,
    Paused,
    Reported,
    Save,
)
from mtl_search.execution.worker.command.process import Script, ScriptError
from mtl_search.execution.worker.command.trainer import placeholder_values

_POLL_SECONDS = 0.05
_UNWINDING_SECONDS = 10.0
_NO_EPOCH = (
    "the training code ended without reporting an epoch. Loop over `trial.epochs(model, optimizer)` and call "
    "`trial.report` in it, or call `trial.fit`. A script gets its trial from `mtl_search.get_trial()`, or else "
    "writes its epochs to {log}."
)


class _Code(ABC):
    """The user's code, which has been assigned a run. It may be several processes."""

    @abstractmethod
    def send(self, order: object) -> None:
        """To each process that has reported."""

    @abstractmethod
    def receive(self) -> Any:
        """The next message, or None once the code has ended well. Raises what it crashed with."""

    @abstractmethod
    def close(self) -> None:
        """Let it unwind, if it has not ended."""


class _Function(_Code):
    """It takes turns with the worker on the main thread, where signals and torch's settings are as in a script."""

    def __init__(self, function: Callable[..., object], assignment: Assignment) -> None:
        self._orders: deque[object] = deque([assignment])
        self._messages: deque[object] = deque()
        self._worker = greenlet.getcurrent()
        # By name, since this package must not import torch.
        call = importlib.import_module("mtl_search.trial.current").call
        self._function = greenlet(lambda: call(function, _FunctionLink(self)))
        self._is_closed = False

    def send(self, order: object) -> None:
        self._orders.append(order)

    def receive(self) -> Any:
        while not self._messages and not self._function.dead:
            try:
                self._function.switch()
            except (Exception, SystemExit):
                if not any(isinstance(each, Exception) for each in self._messages):
                    raise
        return self._messages.popleft() if self._messages else None

    def close(self) -> None:
        self._is_closed = True
        if self._function:
            with suppress(Exception, SystemExit):
                self._function.switch()


class _FunctionLink:
    def __init__(self, code: _Function) -> None:
        self._code = code

    def send(self, message: object) -> None:
        self._code._messages.append(message)

    def receive(self) -> Any:
        while not self._code._orders:
            if self._code._is_closed:
                raise Paused
            self._code._worker.switch()
        return self._code._orders.popleft()


class _Script(_Code):
    def __init__(self, arguments: list[str], assignment: Assignment, scratch: Path) -> None:
        self._assignment = assignment
        self._server = socket.socket(socket.AF_UNIX)
        self._server.bind(address := str(scratch / "socket"))
        self._server.listen()
        self._connections: list[Connection] = []
        self._reporting: set[Connection] = set()
        self._script = Script(arguments, scratch, {ADDRESS_VARIABLE: address})

    def send(self, order: object) -> None:
        # A process that left the loop early has not reported that, and waits for `Finish` all the same.
        for each in self._connections if isinstance(order, Finish) else self._reporting:
            with suppress(ConnectionError):
                each.send(order)
        if isinstance(order, GoOn):
            self._reporting.clear()

    def receive(self) -> Any:
        while True:
            status = self._script.status()
            ready: list[Any] = wait(
                [self._server, *self._connections], _POLL_SECONDS if status is None else 0
            )
            if not ready and status is not None:
                if status:
                    raise self._script.error(f"exited with status {status}.")
                return None
            for each in ready:
                if each is self._server:
                    self._connections.append(connection := Connection(self._server.accept()[0].detach()))
                    with suppress(ConnectionError):
                        connection.send(self._assignment)
                    continue
                try:
                    message = each.recv()
                except (EOFError, ConnectionError):
                    self._connections.remove(each)
                    self._reporting.discard(each)
                    each.close()
                else:
                    self._reporting.add(each)
                    return message

    def close(self) -> None:
        for each in self._connections:
            each.close()
        self._server.close()
        deadline = time.monotonic() + _UNWINDING_SECONDS
        while self._script.status() is None and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        self._script.stop()


class TrialHost(Host):
    """`function` is None for a script. A function that trains on several `processes` becomes one."""

    def __init__(self, source: ProblemSource, function: Callable[..., object] | None, processes: int) -> None:
        self._source, self._function, self._processes = source, function, processes
        if function is not None:
            try:
                inspect.signature(function).bind(None)
            except TypeError as error:
                raise InputError(
                    f"problem.function: {source.entry} cannot be called as (trial): {error}. "
                    "It finds the study's options in `trial.options`."
                ) from None
            importlib.import_module("mtl_search.trial.current")

    def describe(self) -> ProblemInfo:
        return ProblemInfo(metrics=self._source.metrics or {})

    def trainer(self, run: RunConfig, device: str) -> "TrialTrainer":
        return TrialTrainer(Assignment.of(self._source, run, device), self._start)

    def _start(self, assignment: Assignment, scratch: Path) -> _Code:
        source = self._source
        if source.command is not None:
            values = placeholder_values(assignment.run, source, scratch)
            return _Script(source.command.arguments(values), assignment, scratch)
        if self._processes > 1:
            torchrun = [sys.executable, "-m", "torch.distributed.run"]
            return _Script([*torchrun, "-m", "mtl_search.trial", source.entry], assignment, scratch)
        assert self._function is not None
        return _Function(self._function, assignment)


class TrialTrainer:
    """The code starts with the first `train_epoch`, and waits between epochs for the next call."""

    def __init__(self, assignment: Assignment, start: Callable[[Assignment, Path], _Code]) -> None:
        self.assignment, self._start = assignment, start
        self._scratch = Path(tempfile.mkdtemp(prefix="mtl-search-")).resolve()
        self._code: _Code | None = None
        self._latest = Reported()
        self._loaded: Path | None = None
        self._finished: Finished | None = None
        self._listening = 0

    @property
    def has_stopped(self) -> bool:
        return self._latest.has_left

    @property
    def epoch_seconds(self) -> float:
        """Without the time before the loop, which is no epoch's."""
        return self._latest.seconds

    def train_epoch(self, epoch: int) -> Mapping[str, float]:
        if self._code is None:
            self._code = self._start(replace(self.assignment, resume=self._loaded), self._scratch)
        else:
            self._code.send(GoOn())
        self._loaded, reports = None, dict[int, Reported]()
        while not (0 in reports and (reports[0].has_left or len(reports) == reports[0].ranks)):
            if not isinstance(report := self._receive(), Reported):
                if epoch:
                    raise ScriptError(f"the training code ended in epoch {epoch} without leaving its loop.")
                raise InputError(_NO_EPOCH)
            reports[report.rank] = report
        self._latest, self._listening = reports[0], len(reports)
        if self._latest.losses is not None:
            return self._latest.losses
        if self._latest.fault or not epoch:
            self.finish()  # an error of its own comes first
            raise ScriptError(self._latest.fault) if self._latest.fault else InputError(_NO_EPOCH)
        raise StoppedEarly

    def evaluate(self, split: Split) -> MetricValues:
        return self._latest.metrics

    def test(self) -> MetricValues | None:
        """Of the checkpoint that was loaded last, or else of the last epoch."""
        if self._loaded is None:
            self._loaded = self._scratch / "last"
            self._loaded.mkdir()
            self.save(self._loaded)
        return self.finish(self._loaded).test

    def finish(self, best: Path | None = None) -> Finished:
        """Let the code after the loop run to its end."""
        assert self._code is not None
        if self._finished is None:
            self._finished = Finished(None)
            self._code.send(Finish(best))
            while (message := self._receive()) is not None:
                if isinstance(message, Finished):
                    self._finished = message
        return self._finished

    def weighting_log(self) -> BatchLog:
        return self._latest.weighting_log

    def batch_log(self) -> BatchLog:
        return self._latest.batch_log

    def save(self, folder: Path) -> None:
        assert self._code is not None
        self._code.send(Save(folder.absolute()))
        for _ in range(self._listening):
            if not isinstance(self._receive(), Save):
                raise ScriptError("the training code ended while its checkpoint was being written.")

    def load(self, folder: Path) -> None:
        self._loaded = folder.absolute()

    def close(self) -> None:
        if self._code is not None:
            self._code.close()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _receive(self) -> Any:
        assert self._code is not None
        if isinstance(message := self._code.receive(), Exception):
            raise message
        return message
