"""What all weighting methods share."""

import math
from collections.abc import Iterable
from functools import wraps
from typing import Any

import torch
from torch import Tensor, nn

from mtl_search.core.errors import InputError

EPSILON = 1e-8
_LARGEST_HALF = torch.finfo(torch.float16).max


class Weighting(nn.Module):
    """Turns a vector of task losses into the scalar to minimise. All its state is in its state dict.

    Give its parameters to the network's optimiser, and call `end_epoch` after each training epoch.
    A loss of exactly 0 stands for a task with no target in the batch. Losses in half precision are
    combined in float32.
    """

    needs_second_pass: bool = False
    """Whether `after_step` must be called. True for a subclass that defines it, unless it says otherwise."""
    _awaits_second_pass = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        after_step = cls.after_step
        if after_step is Weighting.after_step:
            return
        if "after_step" in vars(cls) and "needs_second_pass" not in vars(cls):
            cls.needs_second_pass = True

        # Wrapped, so that a subclass need not call `super` for its `after_step` to count as called.
        @wraps(after_step)
        def tracked(self: Weighting, losses: Tensor) -> None:
            self._awaits_second_pass = False
            after_step(self, _widen(losses.detach()))

        cls.after_step = tracked  # type: ignore[method-assign]

    def __init__(self, tasks: int | None = None) -> None:
        super().__init__()
        if tasks is not None and tasks < 1:
            raise ValueError(f"`tasks` must be at least 1, found {tasks}.")
        self._tasks = tasks

    def __call__(self, losses: Tensor) -> Any:
        is_step = self.needs_second_pass and self.training and torch.is_grad_enabled()
        if is_step and self._awaits_second_pass:
            raise InputError(
                f"{self._get_name()} learns from the losses after each step, and did not get the last step's. "  # type: ignore[no-untyped-call]
                "After `optimizer.step()`, if `weighting.needs_second_pass`, work out the same batch's losses "
                "again under `torch.no_grad()` and call `weighting.after_step(losses)`."
            )
        total = super().__call__(losses)
        if is_step:
            self._awaits_second_pass = True
        return total

    def forward(self, losses: Tensor) -> Tensor:
        return self._combine(self._checked(losses))

    def share(self, parameters: Iterable[Tensor]) -> None:
        """Name the parameters that the tasks share. Only methods that combine gradients use them."""

    def after_step(self, losses: Tensor) -> None:
        """Take the same batch's losses, worked out again without gradients after the optimiser's step."""
        self._awaits_second_pass = False

    def forget_step(self) -> None:
        """Do without the second pass of the last call, since no step has followed it."""
        self._awaits_second_pass = False

    def end_epoch(self) -> None:
        """Mark the end of a training epoch."""

    def _checked(self, losses: Tensor) -> Tensor:
        if losses.ndim != 1 or self._tasks not in (None, losses.shape[0]):
            expected = "a vector" if self._tasks is None else f"a vector of length {self._tasks}"
            raise ValueError(f"`losses` must be {expected}, found the shape {tuple(losses.shape)}.")
        return _widen(losses)

    def _combine(self, losses: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define `forward(self, losses)`.")


def _widen(losses: Tensor) -> Tensor:
    if losses.itemsize >= 4:
        return losses
    wide = losses.float()
    if losses.dtype == torch.float16 and wide.requires_grad:
        # The weights flow back as the gradient of `losses`, and 1 / loss can pass float16's range.
        wide.register_hook(lambda weights: weights.clamp(-_LARGEST_HALF, _LARGEST_HALF))  # type: ignore[no-untyped-call]
    return wide


def positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, found {value}.")
    return float(value)


def within(name: str, value: float, most: float = math.inf) -> float:
    """A finite number from 0 to `most`."""
    if not (0 <= value <= most and math.isfinite(value)):
        expected = "finite and not negative" if most == math.inf else f"from 0 to {most:g}"
        raise ValueError(f"`{name}` must be {expected}, found {value}.")
    return float(value)


def switch(name: str, value: bool) -> bool:
    """Any text would count as true, also "no"."""
    if value not in (True, False):
        raise ValueError(f"`{name}` must be true or false, found {value!r}.")
    return bool(value)


def one_of(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(choices)}, found {value!r}.")
    return value
