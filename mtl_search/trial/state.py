"""Saves and restores what the user's loop carries from one epoch to the next."""

import random
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.optim import Optimizer

from mtl_search.core.trial_messages import model_file
from mtl_search.training.seeding import RngState
from mtl_search.training.tensor_files import copied_to_cpu, write_tensors

_SCORED_FILE = "scored.pt"
_COMPILED = "_orig_mod."
# How to get and how to set each generator's state.
_GENERATORS: dict[type, tuple[str, str]] = {
    torch.Generator: ("get_state", "set_state"),
    np.random.RandomState: ("get_state", "set_state"),
    np.random.BitGenerator: ("__getstate__", "__setstate__"),
    random.Random: ("getstate", "setstate"),
}


class TrainingOnly:
    """State that resuming needs, and scoring does not."""


class State:
    def __init__(self, resume: Path | None, device: torch.device) -> None:
        self._resume, self.device = resume, device
        self.handed: list[Any] = []
        self.modules: list[nn.Module] = []
        self.optimizers: list[Optimizer] = []
        self.own: list[Any] = []
        """The trial's own, such as its weighting."""
        self.epoch = 0
        """The one under way, or that has just ended."""
        self.has_unapplied_gradients = False
        self._scored: list[Any] | None = None

    def take(self, handed: Sequence[object]) -> None:
        self.handed = [unwrapped(each) for each in handed if each is not None]
        for each in self.handed:
            if not (has_state(each) or isinstance(each, dict | list | Tensor)):
                raise TypeError(
                    f"`trial.epochs` cannot save a {type(each).__name__}. It takes what has `state_dict` and "
                    "`load_state_dict`, random generators, tensors, and a dict or list of your own, such as "
                    "`vars(stopper)`."
                )
        parts = [unwrapped(part) for each in self.handed for part in _parts(each)]
        self.modules = [each for each in parts if isinstance(each, nn.Module)]
        self.optimizers = [each for each in parts if isinstance(each, Optimizer)]

    def parameters(self) -> list[Tensor]:
        of_modules = (each for module in self.modules for each in module.parameters())
        return list(dict.fromkeys([*of_modules, *self.optimized()]))

    def optimized(self) -> list[Tensor]:
        groups = (group for optimizer in self.optimizers for group in optimizer.param_groups)
        return [each for group in groups for each in group["params"]]

    @cached_property
    def saved(self) -> dict[str, Any] | None:
        """The checkpoint to go on from, until it is restored."""
        return _read(self._resume / _state_file(rank_and_ranks()[0])) if self._resume else None

    def restore(self) -> int:
        """Returns the number of epochs that are done."""
        saved, self.saved = self.saved, None
        if saved is None:
            return 0
        for each, state in zip([*self.handed, *self.own], saved["state"], strict=True):
            _load(each, state)
        for module, is_training in zip(self._submodules(), saved["training"], strict=True):
            module.training = is_training
        for each, (is_trained, gradient) in zip(self.parameters(), saved["parameters"], strict=True):
            each.requires_grad_(is_trained).grad = None if gradient is None else gradient.to(each.device)
        self.has_unapplied_gradients = any(gradient is not None for _, gradient in saved["parameters"])
        RngState(self.device).load_state_dict(saved["generators"])
        return int(saved["epochs"])

    def keep_scored(self) -> None:
        self._scored = copied_to_cpu([state_of(each) for each in self._scoring()])

    def save(self, folder: Path, rank: int, *, can_resume: bool) -> None:
        if can_resume:
            saved = {
                "epochs": self.epoch + 1,
                "state": [state_of(each) for each in (*self.handed, *self.own)],
                "training": [module.training for module in self._submodules()],
                "parameters": [
                    (each.requires_grad, each.grad if self.has_unapplied_gradients else None)
                    for each in self.parameters()
                ],
                "generators": RngState(self.device).state_dict(),
            }
            write_tensors(folder / _state_file(rank), saved)
        if self._scored is not None and not rank:
            for index, weights in enumerate(self._scored[: len(self.modules)]):
                plain = {name.replace(_COMPILED, ""): value for name, value in weights.items()}
                write_tensors(folder / model_file(index), plain)
            write_tensors(folder / _SCORED_FILE, {"state": self._scored[len(self.modules) :]})

    def restore_scored(self, folder: Path) -> None:
        for index, module in enumerate(self.modules):
            weights = _read(folder / model_file(index))
            module.load_state_dict(
                {name: weights[name.replace(_COMPILED, "")] for name in module.state_dict()}
            )
        others = self._scoring()[len(self.modules) :]
        for each, state in zip(others, _read(folder / _SCORED_FILE)["state"], strict=True):
            _load(each, state)

    def _scoring(self) -> list[Any]:
        """The modules, and what else a score may depend on, such as an average of weights."""
        parts = (unwrapped(part) for each in self.handed for part in _parts(each))
        apart = nn.Module | Optimizer | TrainingOnly
        return [*self.modules, *(each for each in parts if not isinstance(each, apart))]

    def _submodules(self) -> list[nn.Module]:
        return [each for module in self.modules for each in module.modules()]


def generators_of(loaders: Sequence[object]) -> list[torch.Generator]:
    owners = [*loaders, *(getattr(each, "sampler", None) for each in loaders)]
    found = (getattr(each, "generator", None) for each in owners)
    return list(dict.fromkeys(each for each in found if isinstance(each, torch.Generator)))


def rank_and_ranks() -> tuple[int, int]:
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def unwrapped(value: Any) -> Any:
    """The user's own object, inside what DDP, DataParallel, `torch.compile` or Accelerate made of it."""
    if isinstance(value, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(value.module)
    if isinstance(value, nn.Module) and "_orig_mod" in value._modules:
        return unwrapped(value._orig_mod)
    if isinstance(value, Optimizer) and isinstance(vars(value).get("optimizer"), Optimizer):
        return value.optimizer if type(value).__name__ == "AcceleratedOptimizer" else value  # type: ignore[attr-defined]
    return value.bit_generator if isinstance(value, np.random.Generator) else value


def has_state(value: object) -> bool:
    kind = type(value)
    is_generator = isinstance(value, tuple(_GENERATORS))
    return is_generator or (hasattr(kind, "state_dict") and hasattr(kind, "load_state_dict"))


def state_of(value: Any) -> Any:
    value = unwrapped(value)
    for kind, (get, _) in _GENERATORS.items():
        if isinstance(value, kind):
            return getattr(value, get)()
    if has_state(value):
        return value.state_dict()
    return value if (parts := _parts(value))[0] is value else [state_of(each) for each in parts]


def _parts(value: Any) -> list[Any]:
    """The members of a list or dict of models or optimisers; otherwise the value itself."""
    members = list(value.values() if isinstance(value, dict) else value if isinstance(value, list) else ())
    return members if members and all(has_state(unwrapped(each)) for each in members) else [value]


def _load(value: Any, state: Any) -> None:
    value = unwrapped(value)
    for kind, (_, set_) in _GENERATORS.items():
        if isinstance(value, kind):
            getattr(value, set_)(state)
            return
    if has_state(value):
        value.load_state_dict(state)
    elif (parts := _parts(value))[0] is not value:
        for part, own in zip(parts, state, strict=True):
            _load(part, own)
    elif isinstance(value, Tensor):
        value.detach().copy_(state)
    elif isinstance(value, list):
        value[:] = state
    else:
        _update(value, state)


def _update(mapping: dict[Any, Any], state: dict[Any, Any]) -> None:
    """In place, so that the user's own names for its members stay true."""
    for name in mapping.keys() - state.keys():
        del mapping[name]
    for name, saved in state.items():
        if has_state(own := mapping.get(name)) and has_state(saved):
            _load(own, state_of(saved))
        else:
            mapping[name] = (
                saved.to(own.device) if isinstance(own, Tensor) and isinstance(saved, Tensor) else saved
            )


def _state_file(rank: int) -> str:
    return f"state-{rank}.pt"


def _read(file: Path) -> dict[str, Any]:
    # The user's state may hold any object, and their own run wrote this file.
    content: dict[str, Any] = torch.load(file, map_location="cpu", weights_only=False)
    return content
