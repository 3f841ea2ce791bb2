"""What all weighting methods share."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

EPSILON = 1e-8
_LARGEST_HALF = torch.finfo(torch.float16).max


class Weighting(nn.Module, ABC):
    """Turns a vector of task losses into the scalar to minimise. All its state is in its state dict.

    Give its parameters to the network's optimiser, and call `end_epoch` after each training epoch.
    A loss of exactly 0 stands for a task with no target in the batch. Losses in half precision are
    combined in float32.
    """

    def __init__(self, tasks: int | None = None) -> None:
        super().__init__()
        if tasks is not None and tasks < 1:
            raise ValueError(f"`tasks` must be at least 1, found {tasks}.")
        self._tasks = tasks

    def forward(self, losses: Tensor) -> Tensor:
        if losses.ndim != 1 or self._tasks not in (None, losses.shape[0]):
            expected = "a vector" if self._tasks is None else f"a vector of length {self._tasks}"
            raise ValueError(f"`losses` must be {expected}, found the shape {tuple(losses.shape)}.")
        return self._combine(_widen(losses) if losses.itemsize < 4 else losses)

    def end_epoch(self) -> None:
        """Mark the end of a training epoch."""

    @abstractmethod
    def _combine(self, losses: Tensor) -> Tensor: ...


def _widen(losses: Tensor) -> Tensor:
    wide = losses.float()
    if losses.dtype == torch.float16 and wide.requires_grad:
        # The weights flow back as the gradient of `losses`, and 1 / loss can pass float16's range.
        wide.register_hook(lambda weights: weights.clamp(-_LARGEST_HALF, _LARGEST_HALF))  # type: ignore[no-untyped-call]
    return wide


def checked_temperature(temperature: float) -> float:
    if not 0 < temperature < math.inf:
        raise ValueError(f"`temperature` must be positive and finite, found {temperature}.")
    return float(temperature)
