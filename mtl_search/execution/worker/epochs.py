"""Turns what a trainer returns into rows of numbers, or says how it breaks the protocol."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mtl_search.core.errors import InputError
from mtl_search.core.records import BatchLog, Epoch
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.core.trainer import Split, Trainer
from mtl_search.execution.worker.trial import TrialTrainer


def train_one_epoch(trainer: Trainer, run: RunConfig, scoring: Scoring, index: int) -> Epoch:
    started = time.perf_counter()
    tasks = scoring.tasks(run.task)
    returned = trainer.train_epoch(index)
    losses = [_number(returned, "train_epoch()", task) for task in tasks]
    log = trainer.weighting_log() if hasattr(trainer, "weighting_log") else {}
    weights, weighted_losses = (
        [_number(log, "weighting_log()", name, task) for task in tasks] if log.get(name) else []
        for name in ("weights", "weighted_losses")
    )
    if all(map(math.isfinite, losses)):
        split: Split = "test" if scoring.average_last else "val"
        val = metrics_row(trainer.evaluate(split), run, scoring, split)
    else:
        val = [math.nan] * len(scoring.columns(run.task))
    seconds = trainer.epoch_seconds if isinstance(trainer, TrialTrainer) else time.perf_counter() - started
    return Epoch(losses, val, seconds, weights, weighted_losses, _batch_log(trainer, index))


def has_diverged(history: Sequence[Epoch], epochs: int) -> bool:
    """By its loss, at once. A metric may be NaN at times in a sound run, so that shows only at the end."""
    if not all(map(math.isfinite, history[-1].losses)):
        return True
    if len(history) < epochs:
        return False
    is_finite = np.isfinite([epoch.val for epoch in history])
    last = is_finite[-1:] if is_finite.shape[1] > 1 else is_finite[-2:]
    return not (last.any() and is_finite.all(axis=1).any())


def _batch_log(trainer: Trainer, index: int) -> BatchLog | None:
    log = trainer.batch_log() if hasattr(trainer, "batch_log") else {}
    if watch := getattr(trainer, "parameter_watch", None):
        log = {**watch.end_epoch(index), **log}
    return {
        kind: {task: _number(log, "batch_log()", kind, task) for task in log[kind]} for kind in log
    } or None


def metrics_row(returned: Any, run: RunConfig, scoring: Scoring, split: Split) -> list[float]:
    return [_number(returned, f'evaluate("{split}")', *column) for column in scoring.columns(run.task)]


def _number(returned: Any, call: str, *path: str) -> float:
    value = returned
    for name in path:
        if not isinstance(value, Mapping) or name not in value:
            found = f"the keys {list(value)}" if isinstance(value, Mapping) else f"{value!r:.80}"
            raise InputError(
                f"the trainer's {call} returned no `{'.'.join(path)}`; in its place it has {found}. "
                "Return what `problem.metrics` declares, or correct that."
            )
        value = value[name]
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"the trainer's {call} gave {value!r:.80} for `{'.'.join(path)}`; expected a number"
        ) from None
