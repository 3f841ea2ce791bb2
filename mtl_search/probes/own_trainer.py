"""Watches the parameters of a trainer class that uses torch."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, register_optimizer_step_post_hook

from mtl_search.core.trainer import Trainer
from mtl_search.training.parameter_watch import ParameterWatch


class WatchedTrainer:
    """The user's trainer, with a `parameter_watch`. Its modules are found among its attributes."""

    def __init__(self, trainer: Trainer, tasks: Sequence[str]) -> None:
        self._trainer, self._tasks = trainer, tasks
        self.parameter_watch = ParameterWatch([trainer])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._trainer, name)

    def train_epoch(self, epoch: int) -> Mapping[str, float]:
        backward = torch.autograd.backward

        def watched(total: Any, *args: Any, **kwargs: Any) -> None:
            if isinstance(total, Tensor) and total.numel() == 1 and not torch.compiler.is_compiling():
                self.parameter_watch.see_losses(self._tasks, [total] * len(self._tasks))
            backward(total, *args, **kwargs)

        # torch has no hook on `Tensor.backward`, which calls this. It is the only sight of a step's loss.
        torch.autograd.backward = watched  # type: ignore[assignment]
        try:
            with register_optimizer_step_post_hook(self._on_step):
                return self._trainer.train_epoch(epoch)
        finally:
            torch.autograd.backward = backward

    def _on_step(self, optimizer: Optimizer, *_: object) -> None:
        self.parameter_watch.see_step(each for group in optimizer.param_groups for each in group["params"])
