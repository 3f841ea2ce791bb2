"""`trial.fit` for Hugging Face's `Trainer`. It is one `train` of the full length."""

import json
import tempfile
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from transformers import TrainerCallback
from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_callback import ExportableState
from transformers.trainer_utils import SaveStrategy

from mtl_search.trial.loop import Loop
from mtl_search.trial.state import TrainingOnly, generators_of, has_state


class _Progress(TrainingOnly):
    """The trainer's counters, which it reads from a file, and those of callbacks such as early stopping."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._callbacks = [e for e in trainer.callback_handler.callbacks if isinstance(e, ExportableState)]

    def state_dict(self) -> dict[str, Any]:
        attributes = [each.state().get("attributes", {}) for each in self._callbacks]
        return {"trainer": json.dumps(asdict(self._trainer.state)), "callbacks": attributes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for callback, attributes in zip(self._callbacks, state["callbacks"], strict=True):
            vars(callback).update(attributes)


class _Epochs(TrainerCallback):
    """An epoch ends where the next begins, since its evaluation comes after `on_epoch_end`."""

    def __init__(self, loop: Loop, trainer: Any) -> None:
        self._loop, self._trainer = loop, trainer
        self._epochs: Iterator[int] | None = None

    def on_epoch_begin(self, *_: Any, **given: Any) -> None:
        trainer, loaders = self._trainer, [given["train_dataloader"]]
        if self._epochs is None:
            state = [trainer.model, trainer.optimizer, trainer.lr_scheduler, trainer.accelerator.scaler]
            state += [*filter(has_state, trainer.callback_handler.callbacks), *generators_of(loaders)]
            self._epochs = self._loop.epochs([_Progress(trainer), *state], loaders)
        next(self._epochs)

    def on_evaluate(self, *_: Any, **given: Any) -> None:
        self._loop.keep_scored_weights()
        self._loop.add_metrics(given["metrics"])


def fit(loop: Loop, trainer: Any, *args: Any, **kwargs: Any) -> Any:
    settings, run = trainer.args, loop.assignment.run
    if settings.max_steps > 0:
        loop.refuse("the search counts epochs. Replace `max_steps` by `num_train_epochs=trial.max_epochs`.")
    settings.num_train_epochs = run.epochs
    if loop.link:
        if any(args[:1]) or kwargs.get("resume_from_checkpoint"):
            loop.refuse("the search resumes runs itself. Drop `resume_from_checkpoint`.")
        # Runs must not meet in one folder, and the search keeps their checkpoints.
        settings.output_dir = str(Path(settings.output_dir, run.key))
        if not settings.load_best_model_at_end:
            settings.save_strategy = SaveStrategy.NO
    trainer.add_callback(callback := _Epochs(loop, trainer))
    with tempfile.TemporaryDirectory(prefix="mtl-search-") as folder:
        if loop.state.saved:
            # It learns from this folder where to go on. All else is restored when the epoch begins.
            Path(folder, TRAINER_STATE_NAME).write_text(loop.state.saved["state"][0]["trainer"])
            trainer._load_from_checkpoint = lambda *_, **__: None
            args, kwargs = (), kwargs | {"resume_from_checkpoint": folder}
        try:
            result = trainer.train(*args, **kwargs)
        finally:
            trainer.remove_callback(callback)
    loop.leave()
    return result
