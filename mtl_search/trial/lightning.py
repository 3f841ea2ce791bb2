"""`trial.fit` for Lightning. It is one `fit` of the full length, which restores and pauses between epochs."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

from mtl_search.trial.loop import Loop
from mtl_search.trial.state import TrainingOnly, generators_of


class _Checkpoint(TrainingOnly):
    """Lightning's own, with the state of its loops, schedules, callbacks and precision."""

    def __init__(self, trainer: Any) -> None:
        self._trainer, self._connector = trainer, trainer._checkpoint_connector

    def state_dict(self) -> Any:
        return self._connector.dump_checkpoint(weights_only=False)

    def load_state_dict(self, state: Any) -> None:
        connector = self._connector
        connector._loaded_checkpoint = state
        connector.restore_model()
        connector.restore_datamodule()
        connector.restore_callbacks()
        connector.restore_training_state()
        connector._loaded_checkpoint = {}
        # Otherwise Lightning treats the next epoch as a restart, and draws other random numbers.
        self._trainer.fit_loop.on_iteration_done()


def fit(loop: Loop, trainer: Any, *args: Any, **kwargs: Any) -> Any:
    package = next(kind for kind in type(trainer).__mro__ if "lightning" in kind.__module__.split(".")[0])
    callback: Any = import_module(package.__module__.partition(".trainer")[0]).Callback
    fit_loop, start_epoch = trainer.fit_loop, trainer.fit_loop.on_advance_start
    if loop.link and (
        kwargs.get("ckpt_path") or getattr(trainer.strategy, "_start_method", "popen") != "popen"
    ):
        loop.refuse("the search resumes runs and starts processes itself. Drop `ckpt_path`, and use `ddp`.")
    epochs: Iterator[int] | None = None
    has_validated = False

    class Scores(callback):  # type: ignore[misc]
        def on_validation_batch_start(self, _: Any, __: Any, batch: Any, index: int, *rest: Any) -> None:
            nonlocal has_validated
            if not index:
                has_validated = not trainer.sanity_checking
                loop.keep_scored_weights()

    def report() -> None:
        nonlocal has_validated
        if has_validated:
            loop.add_metrics(trainer.callback_metrics)
        has_validated = False

    # No hook comes after a plateau schedule's step, or before an epoch is counted as begun.
    def between_epochs() -> None:
        nonlocal epochs
        report()
        if epochs is None:
            loaders = [*fit_loop._combined_loader.flattened, *_validation_loaders(fit_loop)]
            schedules = (each.scheduler for each in trainer.lr_scheduler_configs)
            state = [trainer.lightning_module, *trainer.optimizers, *schedules, *generators_of(loaders)]
            epochs = loop.epochs([*state, _Checkpoint(trainer)], loaders)
        next(epochs)
        start_epoch()

    fit_loop.max_epochs, fit_loop.on_advance_start = loop.assignment.run.epochs, between_epochs
    trainer.callbacks.append(scores := Scores())
    if loop.link:
        # The search answers a scheduler's signals.
        trainer._signal_connector.register_signal_handlers = lambda: None
    try:
        result = trainer.fit(*args, **kwargs)
    finally:
        del fit_loop.on_advance_start
        trainer.callbacks.remove(scores)
    report()
    loop.leave()
    return result


def _validation_loaders(fit_loop: Any) -> list[Any]:
    combined = fit_loop.epoch_loop.val_loop._combined_loader
    return list(combined.flattened) if combined else []
