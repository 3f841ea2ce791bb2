"""A run of a user's script. The script trains at its own pace, and this hands out the lines that it has logged."""

import json
import shutil
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mtl_search.core.command import SAVED_LOG, SAVED_STATE
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Host, MetricValues, ProblemInfo, ProblemSource, Split, StoppedEarly
from mtl_search.execution.worker.command.log import Line, LogReader
from mtl_search.execution.worker.command.process import Script
from mtl_search.execution.worker.command.watch import Watch

_POLL_SECONDS = 0.005
_HEARTBEAT_SECONDS = 0.2
_EXIT_SECONDS = 60.0


@dataclass(frozen=True)
class CommandHost(Host):
    """`heartbeat` tells the driver that the worker lives, while a script trains old epochs again."""

    source: ProblemSource
    heartbeat: Callable[[], None]

    def describe(self) -> ProblemInfo:
        return ProblemInfo(metrics=self.source.metrics or {})

    def trainer(self, run: RunConfig, device: str) -> "CommandTrainer":
        return CommandTrainer(run, self.source, self.heartbeat)


def placeholder_values(run: RunConfig, source: ProblemSource, scratch: Path) -> dict[str, Any]:
    options, described = {**source.options, **run.options}, scratch / "run.json"
    described.write_text(json.dumps({**asdict(run), "options": options}))
    weights = run.weights or {task: int(run.task in (None, task)) for task in source.metrics or ()}
    values: dict[str, Any] = {**options, **run.method_options, **run.settings()}
    values |= {f"weight_{task}": weight for task, weight in weights.items()}
    values |= {"method": run.method, "task": run.task or "all", "seed": run.seed, "epochs": run.epochs}
    return values | {"run": str(described)}


class CommandTrainer:
    def __init__(self, run: RunConfig, source: ProblemSource, heartbeat: Callable[[], None]) -> None:
        assert source.command is not None and source.metrics is not None
        self._run, self._source, self._heartbeat = run, source, heartbeat
        self._command, self._metrics = source.command, source.metrics
        self._keeps_state = "checkpoint" in self._command.placeholders
        self._scratch = Path(tempfile.mkdtemp(prefix="mtl-search-")).resolve()
        self._state = self._scratch / "checkpoint"
        self._state.mkdir()
        self._lines: list[Line] = []
        self._epoch = -1
        self._has_stopped = False
        self._watch: Watch | None = None

    def train_epoch(self, epoch: int) -> Mapping[str, float]:
        if len(self._lines) <= epoch and not self._has_stopped:
            self._watch = self._watch or self._start()
            self._wait_until(lambda: len(self._lines) > epoch or self._has_stopped)
        if len(self._lines) <= epoch:
            raise StoppedEarly
        self._epoch = epoch
        if epoch == self._run.epochs - 1:
            self._let_it_end()
        losses: Mapping[str, float] = self._lines[epoch]["losses"]
        return losses

    def evaluate(self, split: Split) -> MetricValues | None:
        metrics: MetricValues | None = self._lines[self._epoch].get(split)
        return metrics

    def save(self, folder: Path) -> None:
        """The script may be past this epoch by now, so all its lines are kept with its state."""
        watch = self._watch
        while watch is not None and self._keeps_state:
            self._wait_until(lambda: watch.has_ended or watch.is_between_epochs())
            with watch.script.frozen() as writing:
                is_whole = not any(file.is_relative_to(self._state) for file in writing)
                if not self._read() and is_whole:
                    shutil.copytree(self._state, folder / SAVED_STATE, symlinks=True)
                    break
            time.sleep(_POLL_SECONDS)
        else:
            shutil.copytree(self._state, folder / SAVED_STATE, symlinks=True)
        saved = {"epoch": self._epoch, "lines": self._lines, "has_stopped": self._has_stopped}
        (folder / SAVED_LOG).write_text(json.dumps(saved))

    def load(self, folder: Path) -> None:
        self.close()
        saved = json.loads((folder / SAVED_LOG).read_bytes())
        self._epoch, self._lines = saved["epoch"], saved["lines"]
        self._has_stopped = saved.get("has_stopped", False)
        if (folder / SAVED_STATE).is_dir():
            shutil.copytree(folder / SAVED_STATE, self._state, symlinks=True)
        self._state.mkdir(parents=True, exist_ok=True)

    def close(self) -> None:
        if self._watch is not None:
            self._watch.script.stop()
        self._watch = None
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _start(self) -> Watch:
        run, log = self._run, self._scratch / "log.jsonl"
        values = placeholder_values(run, self._source, self._scratch)
        values |= {"log": str(log), "checkpoint": str(self._state)}
        own = {task: each for task, each in self._metrics.items() if run.task in (None, task)}
        reader = LogReader(log, own, self._command.splits)
        was_saved = any(self._state.iterdir())
        script = Script(self._command.arguments(values), self._scratch)
        return Watch(
            script, reader, self._state, first_epoch=len(self._lines) if was_saved else 0, epochs=run.epochs
        )

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        watch, limit, beat = self._watch, self._command.silence_seconds, 0.0
        assert watch is not None
        while True:
            has_news = self._read()
            if condition():
                return
            if time.monotonic() - beat > _HEARTBEAT_SECONDS:
                beat = time.monotonic()
                self._heartbeat()
            if watch.has_ended:
                raise watch.script.error(
                    f"exited with status {watch.script.status()} after {len(self._lines)} of {self._run.epochs} "
                    f"epochs.{watch.resuming_advice()}"
                )
            if limit is not None and time.monotonic() - watch.last_line > limit:
                raise watch.script.error(
                    f"logged no epoch for {limit:g} s (execution.silence_seconds). If it did not hang, flush its log."
                )
            time.sleep(0 if has_news else _POLL_SECONDS)

    def _read(self) -> bool:
        """Take in one more line if there is one, and say whether the log or the state has changed."""
        watch = self._watch
        assert watch is not None
        has_news = watch.look(self._lines)
        self._has_stopped = watch.has_ended and watch.script.status() == 0 and bool(self._lines)
        return has_news

    def _let_it_end(self) -> None:
        """It may still be saving. And only the count of its lines can show that it went on from the wrong epoch."""
        watch, deadline, epochs = self._watch, time.monotonic() + _EXIT_SECONDS, self._run.epochs
        if watch is None:
            return
        self._wait_until(lambda: watch.has_ended or len(self._lines) > epochs or time.monotonic() > deadline)
        if len(self._lines) > epochs and "epochs" in self._command.placeholders:
            raise watch.script.error(
                f"logged more than {epochs} lines: one for each epoch.{watch.resuming_advice()}"
            )
