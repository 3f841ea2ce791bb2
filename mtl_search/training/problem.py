"""What a factory returns: a network, its data and its tasks."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Dataset

from mtl_search.core.run_config import RunConfig
from mtl_search.training.batches import Batch, BatchSource


class Meter(Protocol):
    """A metric that is pooled batch by batch, as those of torchmetrics are.

    Where `compute` returns a mapping, one meter serves several metrics: list it under each of their names.
    """

    def reset(self) -> None: ...
    def update(self, prediction: Tensor, target: Tensor, /) -> None: ...
    def compute(self) -> Tensor | float | Mapping[str, float]: ...


Metric = Meter | Callable[[Tensor, Tensor], Tensor | float]
"""A meter, or a function that is called once with the predictions and targets of the whole split."""


@dataclass(frozen=True)
class Task:
    """A task's loss, as a mean over the batch, and its metrics by name."""

    loss: Callable[[Tensor, Tensor], Tensor]
    minimize: Mapping[str, Metric] = field(default_factory=dict)
    maximize: Mapping[str, Metric] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A multi-task problem for the built-in trainer.

    `model` makes a new network, and is called under each run's seed. If it has a parameter named `tasks`, it
    gets the names of the tasks that the run trains. The network returns one output for each task.

    A data set's item is `(inputs, {task: target})`. `val` is None only under the fixed protocol. `augment`
    changes a training batch on its device, with torch's global generators. `collate` and `loader_workers`
    go to the `DataLoader` of a `Dataset`. `schedule` is stepped once an epoch.

    `fingerprint` is a digest of the data's content, `notes` tell the user what was read, and `preprocessing`
    is JSON that is exported with the weights.
    """

    model: Callable[..., nn.Module]
    tasks: Mapping[str, Task]
    train: Dataset[Any] | BatchSource
    val: Dataset[Any] | BatchSource | None
    test: Dataset[Any] | BatchSource
    batch_size: int = 64
    augment: Callable[[Batch], Batch] | None = None
    optimizer: Callable[[Iterable[nn.Parameter], RunConfig], Optimizer] | None = None
    schedule: Callable[[Optimizer, RunConfig], LRScheduler] | None = None
    collate: Callable[[list[Any]], Any] | None = None
    loader_workers: int = 0
    fingerprint: str | None = None
    notes: tuple[str, ...] = ()
    preprocessing: Mapping[str, Any] | None = None

    def samples(self, split: str) -> int:
        """The size of "train", "val" or "test"."""
        data = getattr(self, split)
        return 0 if data is None else len(data)
