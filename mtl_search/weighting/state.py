"""Pieces of state that several methods keep."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from mtl_search.weighting.base import Weighting


class OwnRandomness(nn.Module):
    """Gives a method its own random stream: seeds torch's global generators for each step, then restores them."""

    def __init__(self) -> None:
        super().__init__()
        self.seed = torch.initial_seed()
        self.steps = 0

    @contextmanager
    def step(self, device: torch.device) -> Iterator[None]:
        generators = [torch.default_generator]
        if device.type == "cuda":
            generators.append(torch.cuda.default_generators[device.index])
        elif device.type == "mps":
            generators.append(torch.mps._get_default_mps_generator())
        states = [each.get_state() for each in generators]
        for each in generators:
            each.manual_seed(hash((self.seed % 2**32, self.steps)) % 2**32)
        self.steps += self.training
        try:
            yield
        finally:
            for each, state in zip(generators, states, strict=True):
                each.set_state(state)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.seed % 2**32, self.steps])

    def set_extra_state(self, state: Tensor) -> None:
        self.seed, self.steps = state.tolist()


class WarmUp(nn.Module):
    """Counts the first epochs, and keeps each task's mean loss over the last of them.

    A task that had no target in that epoch gets the first loss that it has afterwards.
    """

    losses: Tensor
    batches: Tensor

    def __init__(self, tasks: int, epochs: int) -> None:
        super().__init__()
        if not isinstance(epochs, int) or epochs < 1:
            raise ValueError(f"`warm_up` must be a whole number of epochs, at least 1, found {epochs}.")
        self.epochs_left = epochs
        self.register_buffer("losses", torch.zeros(tasks))
        self.register_buffer("batches", torch.zeros(tasks, dtype=torch.int64))

    def record(self, losses: Tensor) -> None:
        if self.epochs_left > 1:
            return
        counted = (losses != 0) & losses.isfinite()
        if not self.epochs_left:
            counted &= self.batches == 0
        self.batches.add_(counted)
        self.losses.add_(torch.where(counted, (losses - self.losses) / self.batches, 0.0))

    def ratios(self, losses: Tensor) -> Tensor:
        """The losses over their means, and 1 for a task that is absent."""
        means = torch.where(self.batches > 0, self.losses, losses.detach())
        absent = losses == 0
        return losses.masked_fill(absent, 1.0) / means.masked_fill(absent, 1.0)

    def end_epoch(self) -> None:
        self.epochs_left = max(self.epochs_left - 1, 0)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.epochs_left)

    def set_extra_state(self, state: Tensor) -> None:
        self.epochs_left = int(state)


class LateBuffers(Weighting):
    """A method whose buffers, or those of its parts, may get their shapes only at the first step."""

    _place: Tensor
    """Empty. It follows `.to()`, and so tells which device the module is on."""

    def __init__(self, tasks: int | None = None) -> None:
        super().__init__(tasks)
        self.register_buffer("_place", torch.empty(0), persistent=False)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for path, module in self.named_modules():
            start = f"{prefix}{path}." if path else prefix
            for name, buffer in module._buffers.items():
                saved = state.get(start + name)
                if saved is not None and (buffer is None or not buffer.numel()):
                    module._buffers[name] = torch.empty_like(saved, device=self._place.device)
        super()._load_from_state_dict(state, prefix, *rest)


def widened(state: Tensor, jacobian: Tensor) -> Tensor:
    """State with an entry for each of the Jacobian's, with zeros for parameters that have just become shared."""
    if state.shape == jacobian.shape:
        return state.to(jacobian)
    wider = torch.zeros_like(jacobian)
    wider[: state.shape[0], : state.shape[1]] = state
    return wider
