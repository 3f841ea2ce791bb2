"""What a factory returns: a network, its data and its tasks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Dataset, IterableDataset

from mtl_search.core.run_config import RunConfig
from mtl_search.training.batches import Batch, BatchSource

SPLITS = ("train", "val", "test")


class Meter(Protocol):
    """A metric that is pooled batch by batch, as those of torchmetrics are.

    Where `compute` returns a mapping, one meter serves several metrics: list it under each of their names.
    """

    def reset(self) -> None: ...
    def update(self, prediction: Any, target: Any, /) -> None: ...
    def compute(self) -> Tensor | float | Mapping[str, float]: ...


Metric = Meter | Callable[[Tensor, Tensor], Tensor | float]
"""A meter, or a function that is called once with the predictions and targets of the whole split."""


Data = Dataset[Any] | BatchSource


@dataclass(frozen=True)
class Task:
    """A task's loss, as a mean over the batch, and its metrics by name.

    A task with no metric is weighted like any other, but has no baseline and no part in Δm. `loss` may be left
    out where `Problem.losses` gives it. `needs` names the other losses that the task's single-task run keeps.
    """

    loss: Callable[[Any, Any], Tensor] | None = None
    minimize: Mapping[str, Metric] = field(default_factory=dict)
    maximize: Mapping[str, Metric] = field(default_factory=dict)
    needs: Sequence[str] = ()

    @property
    def is_scored(self) -> bool:
        return bool(self.minimize or self.maximize)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A multi-task problem for the built-in trainer."""

    model: Callable[..., nn.Module]
    """Makes a new network, under each run's seed. It returns `{task: output}`. If it has a parameter named `tasks`,
    it gets the names of those that the run trains, and may leave out the other heads."""
    tasks: Mapping[str, Task]
    train: Data | Mapping[str, Data]
    """A data set or a stream of `(inputs, {task: target})`. Or a dict with one of `(inputs, target)` for each task;
    the network then gets `{task: inputs}`. So are `val` and `test`."""
    val: Data | Mapping[str, Data] | None
    """None only under the fixed protocol."""
    test: Data | Mapping[str, Data]
    batch_size: int = 64
    """The study's `problem.batch_size` overrides it."""
    augment: Callable[[Batch], Batch] | None = None
    """Changes a training batch `(inputs, targets)` on its device, with torch's global generators."""
    losses: Callable[[Any, Any, Any], Mapping[str, Tensor]] | None = None
    """`losses(network, inputs, targets)` gives `{task: loss}`, for a network that works out its own."""
    shared: Callable[[Any], nn.Module | Iterable[nn.Parameter]] | None = None
    """`shared(network)` gives the module or parameters over which gradient methods combine the tasks. By default,
    those to which two tasks give a gradient."""
    features: Callable[[Any], nn.Module | Iterable[nn.Module]] | None = None
    """`features(network)` gives the module or modules whose outputs the heads take, for `gradients: features`. By
    default, the last tensors on which all tasks depend."""
    optimizer: Callable[..., Optimizer | Sequence[Optimizer]] | None = None
    """`optimizer(parameters, run)`, which also gets `network` if it has that parameter. By default, Adam with L2
    decay."""
    schedule: Callable[[Optimizer, RunConfig], LRScheduler] | None = None
    """`schedule(optimizer, run)` is stepped once an epoch, with no metric. By default the rate halves each quarter."""
    step_schedule: Callable[[Optimizer, RunConfig, int], LRScheduler] | None = None
    """In its place, `step_schedule(optimizer, run, total_steps)` is stepped after each optimiser step."""
    collate: Callable[[list[Any]], Any] | None = None
    """The `collate_fn` of a data set's `DataLoader`."""
    loader_workers: int = 0
    """Its `num_workers`."""
    fingerprint: str | None = None
    """Text that changes when the data does. A search refuses to resume on another. By default it covers the splits'
    sizes and the parameters' shapes, and edited values get a warning if they are among about 64 samples of a split."""
    notes: tuple[str, ...] = ()
    """Lines to show when the data is loaded."""
    preprocessing: Mapping[str, Any] | None = None
    """JSON that is exported with the weights."""
    facts: Mapping[str, Any] = field(default_factory=dict)
    """`Evidence`, as JSON, that only the factory can gather."""

    @property
    def scored_tasks(self) -> list[str]:
        return [name for name, task in self.tasks.items() if task.is_scored]

    @property
    def has_data_by_task(self) -> bool:
        return None not in self.data_sets("train")

    def trained_tasks(self, alone: str | None) -> list[str]:
        """All tasks, or those of a single-task run: its own, what that needs, and what those need."""
        kept = list(self.tasks) if alone is None else [alone]
        for name in kept:
            kept += [each for each in self.tasks[name].needs if each not in kept]
        return [name for name in self.tasks if name in kept]

    def data_sets(self, split: str) -> dict[str | None, Any]:
        """The data sets of "train", "val" or "test" by task. One that all tasks share is under None."""
        data = getattr(self, split)
        if isinstance(data, Mapping) and all(isinstance(key, str) for key in data):
            return dict(data)
        return {} if data is None and split == "val" else {None: data}

    def samples(self, split: str) -> int:
        """The size of "train", "val" or "test", without any stream that has no length."""
        return sum(stated_length(data) or 0 for data in self.data_sets(split).values())


Factory = TypeVar("Factory", bound=Callable[..., Problem])


@dataclass(frozen=True, kw_only=True)
class Guarantees:
    """A decorator, by which a factory says what need not be checked in each search.

    It is on the factory and not on the `Problem`, so that a problem derived from it elsewhere is checked in full.
    """

    tested_code: bool = False
    """The network, losses and metrics have tests of their own. They are not probed, and no error points at them."""
    masked_losses: bool = False
    """A batch with no label has a loss of 0. So NaN is divergence, and no epoch is trained again to tell."""
    disjoint_splits: bool = False
    """No sample is in two splits, so the data is not read to compare them."""

    def __call__(self, factory: Factory) -> Factory:
        vars(factory)["guarantees"] = self
        return factory

    @classmethod
    def of(cls, factory: object) -> "Guarantees":
        found = getattr(factory.func if isinstance(factory, partial) else factory, "guarantees", None)
        return found if isinstance(found, cls) else cls()


def is_stream(data: object) -> bool:
    only_iterates = isinstance(data, Iterable) and not hasattr(data, "__getitem__")
    return only_iterates or isinstance(data, IterableDataset)


def stated_length(data: Any) -> int | None:
    try:
        return len(data)
    except (TypeError, NotImplementedError):
        return None
