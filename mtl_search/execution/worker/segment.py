"""Trains one segment, wherever the worker is."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mtl_search.core.errors import MtlSearchError
from mtl_search.core.records import Epoch, Tested
from mtl_search.core.scoring import Floats
from mtl_search.core.trainer import StoppedEarly, Trainer
from mtl_search.execution.messages import Began, Call, Crashed, Ended, Segment, Trained
from mtl_search.execution.worker.command.process import ScriptError
from mtl_search.execution.worker.command.trainer import CommandTrainer
from mtl_search.execution.worker.epochs import has_diverged, metrics_row, train_one_epoch
from mtl_search.execution.worker.pace import Pace, SavingCost
from mtl_search.execution.worker.problem import LoadedProblem, user_traceback
from mtl_search.execution.worker.trial import TrialTrainer
from mtl_search.store.checkpoints import Checkpoint, DamagedCheckpoint, Progress, snapshot_name
from mtl_search.store.files import disk_full, is_disk_full


class _CallLog:
    """Which of a trainer's calls have worked, and which one raised."""

    def __init__(self) -> None:
        self.passed: set[Call] = set()
        self.current: Call | None = None

    @contextmanager
    def during(self, call: Call) -> Iterator[None]:
        self.current = call
        yield
        self.current = None
        self.passed.add(call)


def train_segment(
    segment: Segment,
    problem: LoadedProblem,
    *,
    worker: str,
    device: str,
    report: Callable[[Began | Trained], None],
    should_pause: Callable[[], bool],
    cost: SavingCost | None = None,
) -> Ended | Crashed:
    """Raises only `MtlSearchError`, which stops the whole search."""
    checkpoint = Checkpoint(Path(segment.folder))
    calls, trainer = _CallLog(), None
    try:
        progress, notice = _restore(segment, checkpoint)
        report(Began(segment.key, worker, list(progress.history), notice))
        if len(progress.history) >= segment.until or progress.tested:
            is_early = bool(progress.tested) and len(progress.history) < segment.run.epochs
            return Ended(segment.key, progress.history, tested=progress.tested, early=is_early)
        trainer = problem.trainer(segment.run, device)
        if isinstance(trainer, TrialTrainer):
            is_fixed = bool(segment.scoring.average_last)
            trainer.assignment = replace(trainer.assignment, is_tested=segment.tested, reports_test=is_fixed)
        if progress.latest is not None:
            with calls.during("load"):
                trainer.load(checkpoint.folder / progress.latest)
        pace = Pace(segment.checkpoint_seconds, cost or SavingCost())
        ended = _Training(segment, trainer, checkpoint, progress, calls, pace).run(report, should_pause)
        return replace(ended, calls=frozenset(calls.passed))
    except MtlSearchError:
        raise
    except (Exception, SystemExit) as error:
        is_full = is_disk_full(error, checkpoint.folder)
        checkpoint.discard_uncommitted()
        if is_full:
            raise disk_full(checkpoint.folder.parents[1], error) from None
        return Crashed(segment.key, user_traceback(error), calls.current)
    finally:
        if isinstance(trainer, CommandTrainer | TrialTrainer):
            trainer.close()


def _restore(segment: Segment, checkpoint: Checkpoint) -> tuple[Progress, str | None]:
    selector = segment.scoring.selector(segment.run.task) if segment.tested else ""
    notice = None
    try:
        progress = checkpoint.read()
        if progress is not None and progress.selector == selector:
            return progress, None
    except DamagedCheckpoint as damage:
        notice = f"the checkpoint of {segment.run.describe()} is damaged ({damage}), so this run is retrained"
    checkpoint.delete()
    return Progress(selector), notice


@dataclass
class _Training:
    _segment: Segment
    _trainer: Trainer
    _checkpoint: Checkpoint
    _progress: Progress
    _calls: _CallLog
    _pace: Pace

    def __post_init__(self) -> None:
        self._unwritten_best: tuple[int, Callable[[Path], None]] | None = None
        self._tracks_best = self._segment.tested and not self._segment.scoring.average_last
        self._best_score = np.inf
        if self._tracks_best and self._progress.history:
            self._best_score = np.fmin.reduce(self._curve(self._progress.history), initial=np.inf)

    def run(self, report: Callable[[Trained], None], should_pause: Callable[[], bool]) -> Ended:
        segment, history = self._segment, self._progress.history
        run = segment.run
        while True:
            self._pace.begin_epoch()
            try:
                epoch = train_one_epoch(self._trainer, run, segment.scoring, len(history))
            except StoppedEarly:
                return self._end(should_pause, holds_best=False)
            history.append(epoch)
            if has_diverged(history, run.epochs):
                return Ended(segment.key, history, diverged=True)
            is_best = self._tracks_best and self._improves(epoch)
            if len(history) == run.epochs or (
                isinstance(self._trainer, TrialTrainer) and self._trainer.has_stopped
            ):
                return self._end(should_pause, holds_best=is_best)
            if is_best:
                self._keep_best()
            is_over = len(history) == segment.until or should_pause()
            if is_over or self._pace.is_due():
                self._commit(is_best=is_best)
            if is_over:
                return Ended(segment.key, history)
            report(Trained(segment.key, len(history) - 1, epoch))

    def _end(self, should_pause: Callable[[], bool], *, holds_best: bool) -> Ended:
        segment, history = self._segment, self._progress.history
        is_early = len(history) < segment.run.epochs
        if is_early and should_pause():
            raise ScriptError("the training code ended early, perhaps at the signal that stops the search.")
        if has_diverged(history, len(history)):
            return Ended(segment.key, history, diverged=True)
        tested = self._test(holds_best=holds_best or not self._tracks_best) if segment.tested else None
        if isinstance(self._trainer, TrialTrainer):
            self._trainer.finish()
        return Ended(segment.key, history, tested=tested, early=is_early)

    def _curve(self, epochs: list[Epoch]) -> Floats:
        return self._segment.scoring.curve(self._segment.run.task, np.array([epoch.val for epoch in epochs]))

    def _improves(self, epoch: Epoch) -> bool:
        score = float(self._curve([epoch])[0])
        improves = score < self._best_score
        self._best_score = score if improves else self._best_score
        return improves

    def _keep_best(self) -> None:
        """In memory if the trainer can, since most best epochs are outdone before a checkpoint needs them."""
        if not hasattr(self._trainer, "save_later"):
            self._write_best(len(self._progress.history), self._trainer.save)
            return
        self._unwritten_best = None
        with self._pace.saving(), self._calls.during("save"):
            self._unwritten_best = (len(self._progress.history), self._trainer.save_later())

    def _write_best(self, epochs: int, save: Callable[[Path], None]) -> None:
        self._unwritten_best = None
        self._checkpoint.discard(self._progress.best)
        self._progress.best = self._write(epochs, save)

    def _write(self, epochs: int, save: Callable[[Path], None]) -> str:
        with self._pace.saving(), self._calls.during("save"):
            return self._checkpoint.snapshot(epochs, save)

    def _commit(self, *, is_best: bool) -> None:
        progress = self._progress
        if self._unwritten_best:
            self._write_best(*self._unwritten_best)
        progress.latest = progress.best if is_best else self._write(len(progress.history), self._trainer.save)
        with self._pace.saving():
            self._checkpoint.commit(progress)
        self._pace.checkpointed()

    def _test(self, *, holds_best: bool) -> Tested:
        segment, progress, scoring = self._segment, self._progress, self._segment.scoring
        if not holds_best:
            if self._unwritten_best:
                self._write_best(*self._unwritten_best)
            assert progress.best is not None
            with self._calls.during("load"):
                self._trainer.load(self._checkpoint.folder / progress.best)
        elif progress.latest == snapshot_name(len(progress.history)):
            progress.best = progress.latest
        elif segment.keeps_weights:
            self._write_best(len(progress.history), self._trainer.save)
        chosen = scoring.chosen(self._curve(progress.history))
        row, lacks_split = np.mean([progress.history[index].val for index in chosen], axis=0).tolist(), False
        if not scoring.average_last:
            with self._calls.during("test"):
                trainer = self._trainer
                returned = trainer.test() if isinstance(trainer, TrialTrainer) else trainer.evaluate("test")
                lacks_split = returned is None
                row = row if lacks_split else metrics_row(returned, segment.run, scoring, "test")
        metrics = scoring.nest(segment.run.task, row)
        progress.tested = Tested(metrics, int(chosen[-1]), progress.selector, lacks_split)
        if segment.keeps_weights:
            progress.latest = None
            self._checkpoint.commit(progress)
        return progress.tested
