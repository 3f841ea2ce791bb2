"""Seeding by name, so that no generator's state has to be saved, and undoing what a trial pass draws."""

import hashlib
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

CPU = torch.device("cpu")


def reseed(*name: object, device: torch.device = CPU) -> None:
    """Seed the global generators of torch, NumPy and `random` from a name such as (seed, "epoch", 3)."""
    digest = _digest(name)
    # NumPy and `random` are the same generator, so each library gets a seed of its own.
    for_torch, for_numpy, for_python = (int.from_bytes(digest[at : at + 4], "little") for at in (0, 4, 8))
    if device.type == "cpu":
        torch.default_generator.manual_seed(for_torch)  # `torch.manual_seed` records a stack trace each time
    else:
        torch.manual_seed(for_torch)
    np.random.seed(for_numpy)
    random.seed(for_python)


def generator(*name: object) -> torch.Generator:
    return torch.Generator().manual_seed(int.from_bytes(_digest(name)[:4], "little"))


def _digest(name: tuple[object, ...]) -> bytes:
    return hashlib.sha256("/".join(map(str, name)).encode()).digest()


class RngState:
    """The global generators as they are now, to go back to."""

    def __init__(self, device: torch.device = CPU) -> None:
        self._device = device
        self._torch = torch.get_rng_state()
        self._numpy = np.random.get_state()
        self._python = random.getstate()
        if device.type not in ("cpu", "meta"):
            self._on_device = torch.get_device_module(device).get_rng_state(device)

    def restore(self) -> None:
        torch.set_rng_state(self._torch)
        np.random.set_state(self._numpy)
        random.setstate(self._python)
        if self._device.type not in ("cpu", "meta"):
            torch.get_device_module(self._device).set_rng_state(self._on_device, self._device)

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "_device": self._device.type}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go back to a saved state. That of another kind of device is passed over."""
        passed_over = ["_device"] if state["_device"] == self._device.type else ["_device", "_on_device"]
        vars(self).update({name: value for name, value in state.items() if name not in passed_over})
        self.restore()


@contextmanager
def rng_restored(device: torch.device = CPU) -> Iterator[None]:
    before = RngState(device)
    try:
        yield
    finally:
        before.restore()


@contextmanager
def side_effects_undone(modules: Sequence[nn.Module], device: torch.device) -> Iterator[None]:
    """Put back the global generators, and buffers such as batch norm's statistics."""
    buffers = [
        (owner, name, buffer, buffer.detach().clone())
        for module in modules
        for owner in module.modules()
        for name, buffer in owner.named_buffers(recurse=False)
        # Others are constants or caches, which may be large or grow with the input.
        if name not in owner._non_persistent_buffers_set
    ]
    with rng_restored(device):
        yield
    with torch.no_grad():
        for owner, name, buffer, before in buffers:
            if buffer.shape == before.shape:
                buffer.copy_(before)
            setattr(owner, name, buffer)
