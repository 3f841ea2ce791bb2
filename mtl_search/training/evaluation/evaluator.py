"""Passing a split through a network, for its tasks' metrics."""

import math
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from mtl_search.training.data.splits import Splits
from mtl_search.training.devices import begin_step
from mtl_search.training.evaluation.scorer import Scorer
from mtl_search.training.nested import map_tensors
from mtl_search.training.network.forward import Forward, of_task, output_of
from mtl_search.training.seeding import reseed
from mtl_search.training.settings import Settings

Batches = Iterable[tuple[Any, Any, Sequence[str]]]


class _Autograd(IntEnum):
    """How much of an evaluation needs autograd."""

    NOTHING = 0
    NETWORK = 1
    METRICS = 2


class Evaluator:
    """Works without gradients until the network or a metric fails for lack of them, and from then on with them."""

    def __init__(self, splits: Splits, device: torch.device) -> None:
        self._splits, self._device = splits, device
        self._problem = problem = splits.problem
        self._scorers = {name: Scorer(name, problem.tasks[name], device) for name in problem.scored_tasks}
        self._autograd = _Autograd.NOTHING

    def score(
        self, forward: Forward, split: str, tasks: Sequence[str], settings: Settings
    ) -> dict[str, dict[str, float]]:
        # Larger batches save overhead, but only the training size is known to fit a GPU.
        size = settings.batch_size
        size = max(size, min(4 * size, 512)) if self._device.type == "cpu" else size

        def batches() -> Batches:
            reseed("evaluation", split, device=self._device)
            return self._splits.in_order(split, size, settings.most_batches, tasks, self._device)

        self._pool(forward, tasks, batches)
        with torch.no_grad():
            return {task: self._scorers[task].compute() for task in tasks}

    def try_out(self, forward: Forward, split: str) -> None:
        """Take two samples of each data set as far as the meters."""
        tasks = list(self._scorers)
        self._pool(forward, tasks, lambda: self._splits.pairs(split, tasks, self._device))

    def all_nan(self, tasks: Sequence[str]) -> dict[str, dict[str, float]]:
        return {task: dict.fromkeys(self._scorers[task].names, math.nan) for task in tasks}

    def _pool(self, forward: Forward, tasks: Sequence[str], batches: Callable[[], Batches]) -> None:
        forward.network.eval()
        for autograd in list(_Autograd)[self._autograd :]:
            for task in tasks:
                self._scorers[task].reset()
            try:
                with torch.set_grad_enabled(autograd > _Autograd.NOTHING):
                    for inputs, targets, present in batches():
                        begin_step()
                        self._update(forward.outputs(inputs), targets, present, autograd)
            except RuntimeError as error:
                if autograd is _Autograd.METRICS or "grad" not in str(error):
                    raise
            else:
                self._autograd = autograd
                return

    def _update(self, outputs: Any, targets: Any, tasks: Sequence[str], autograd: _Autograd) -> None:
        if autograd is _Autograd.NETWORK:
            outputs = map_tensors(Tensor.detach, outputs)
        pick = output_of if self._problem.losses is None else of_task
        for task in tasks:
            self._scorers[task].update(pick(outputs, task), of_task(targets, task))
