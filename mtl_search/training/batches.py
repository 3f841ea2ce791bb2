"""Data that is read a batch at a time, with no loop over samples."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from mtl_search.weighting.transfer import moved, sent

Batch = tuple[Tensor, dict[str, Tensor]]
"""Inputs, and each task's targets."""


class BatchSource(ABC):
    """One split of a data set."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def fetch(self, indices: Tensor, tasks: Sequence[str], device: torch.device) -> Batch:
        """The samples at these indices (int64, on the CPU), ready for the network on `device`."""


class TensorSource(BatchSource):
    """A split that is small enough to live on the device."""

    def __init__(self, inputs: Tensor, targets: Mapping[str, Tensor]) -> None:
        self.inputs = inputs
        self.targets = dict(targets)

    def __len__(self) -> int:
        return len(self.inputs)

    def fetch(self, indices: Tensor, tasks: Sequence[str], device: torch.device) -> Batch:
        if self.inputs.device != device:
            self.inputs = moved(self.inputs, device)
            self.targets = {task: moved(target, device) for task, target in self.targets.items()}
        indices = sent(indices, device)
        present = (task for task in tasks if task in self.targets)
        targets = {task: self.targets[task].index_select(0, indices) for task in present}
        return self.inputs.index_select(0, indices), targets
