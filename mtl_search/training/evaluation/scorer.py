"""Pooling one task's metrics over a split."""

import copy
import math
from collections.abc import Mapping
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from mtl_search.core.errors import InputError
from mtl_search.training.evaluation.torchmetrics_meters import adapted
from mtl_search.training.nested import map_tensors, rebuilt, tensors, to_device
from mtl_search.training.problem import Meter, Task
from mtl_search.training.seeding import CPU

_MOST_BYTES_ON_DEVICE = 2**24


def is_meter(metric: object) -> TypeGuard[Meter]:
    return all(callable(getattr(metric, name, None)) for name in ("reset", "update", "compute"))


class _KeptBatches:
    """Predictions and targets. Moving them to the CPU waits for the device, so they go many at a time."""

    def __init__(self) -> None:
        self._moved: list[tuple[Any, Any]] = []
        self._waiting: list[tuple[Any, Any]] = []
        self._bytes = 0

    def add(self, prediction: Any, target: Any) -> None:
        if isinstance(prediction, Tensor) and prediction.is_cpu:
            self._moved.append((prediction, to_device(target, CPU)))
            return
        # In new containers, as a data set may fill the same ones again.
        self._waiting.append((prediction, map_tensors(lambda each: each, target)))
        self._bytes += _held_bytes(prediction) + _held_bytes(target)
        if self._bytes >= _MOST_BYTES_ON_DEVICE:
            self.on_cpu()

    def on_cpu(self) -> list[tuple[Any, Any]]:
        self._moved += to_device(self._waiting, CPU)
        self._waiting, self._bytes = [], 0
        return self._moved


def _held_bytes(value: Any) -> int:
    """A view holds all of its base. What cannot be measured counts as large."""
    sizes = [
        each.untyped_storage().nbytes() if each.layout == torch.strided else _MOST_BYTES_ON_DEVICE
        for each in tensors(value)
    ]
    return sum(sizes) if sizes else _MOST_BYTES_ON_DEVICE


class Scorer:
    """A task's metrics. They are all NaN where a prediction is, so that a diverged network cannot win."""

    def __init__(self, name: str, task: Task, device: torch.device) -> None:
        self._name = name
        metrics = {**task.minimize, **task.maximize}
        self.names = list(metrics)
        self._joins_lists = task.loss is None
        distinct = {id(each): adapted(each) for each in metrics.values()}
        metrics = {key: distinct[id(each)] for key, each in metrics.items()}
        self._functions: dict[str, Any] = {key: each for key, each in metrics.items() if not is_meter(each)}
        # Copied, since one meter may be listed under several tasks.
        self._meters = copy.deepcopy({key: each for key, each in metrics.items() if is_meter(each)})
        self._distinct_meters = list({id(meter): meter for meter in self._meters.values()}.values())
        for meter in self._distinct_meters:
            if isinstance(meter, nn.Module):
                meter.to(device)
        self._kept = _KeptBatches()
        self._saw_nan: Tensor | bool = False

    def reset(self) -> None:
        self._kept, self._saw_nan = _KeptBatches(), False
        for meter in self._distinct_meters:
            meter.reset()

    def update(self, prediction: Any, target: Any) -> None:
        # Metrics get a copy, since a CUDA graph overwrites its outputs. It has no NaN, at which a kernel may assert.
        if isinstance(prediction, Tensor) and prediction.numel():
            self._saw_nan = prediction.max().isnan() | self._saw_nan
            prediction = prediction.nan_to_num(0.5, math.inf, -math.inf)
        else:
            prediction = map_tensors(lambda each: each if each.requires_grad else each.clone(), prediction)
        for meter in self._distinct_meters:
            meter.update(prediction, target)
        if self._functions:
            self._kept.add(prediction, target)

    def compute(self) -> dict[str, float]:
        if self._saw_nan:
            return dict.fromkeys(self.names, math.nan)
        pooled = {id(meter): meter.compute() for meter in self._distinct_meters}
        values = {key: pooled[id(meter)] for key, meter in self._meters.items()}
        if self._functions:
            predictions, targets = (self._join(list(each)) for each in zip(*self._kept.on_cpu(), strict=True))
            values |= {key: function(predictions, targets) for key, function in self._functions.items()}
        return {key: self._number(key, values[key]) for key in self.names}

    def _join(self, batches: list[Any]) -> Any:
        first = batches[0]
        if isinstance(first, Mapping):
            return rebuilt(first, {key: self._join([each[key] for each in batches]) for key in first})
        # A list has an entry for each sample, as a detector's has. A tuple of tensors may be (mean, variance).
        if isinstance(first, list | tuple) and (self._joins_lists or not all(map(torch.is_tensor, first))):
            return [sample for each in batches for sample in each]
        if not all(isinstance(each, Tensor) and each.shape[1:] == batches[0].shape[1:] for each in batches):
            raise InputError(
                f"Task {self._name!r}: a metric that is a function needs predictions and targets that are "
                "tensors of one shape in all batches. Use an object with reset, update and compute instead."
            )
        return torch.cat(batches) if first.ndim else torch.stack(batches)

    def _number(self, key: str, value: Any) -> float:
        place = f"Task {self._name!r}, metric {key!r}"
        if isinstance(value, Mapping):
            if key not in value:
                raise InputError(f"{place}: its result has only {list(value)}. Name it after one of those.")
            value = value[key]
        try:
            return float(value)
        except (TypeError, ValueError, RuntimeError):
            found = f"the shape {tuple(value.shape)}" if hasattr(value, "shape") else type(value).__name__
            raise InputError(f"{place}: expected one number, found {found}. Return a mean.") from None
