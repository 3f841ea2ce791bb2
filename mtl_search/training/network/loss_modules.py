"""Losses that have parameters of their own."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from mtl_search.training.problem import Problem
from mtl_search.training.tensor_files import portable_state

_INITIAL_STATES: WeakKeyDictionary[nn.Module, dict[str, Any]] = WeakKeyDictionary()
"""By module, since a factory that is called again may return one that a run has trained."""


def modules_of(problem: Problem, tasks: Sequence[str]) -> dict[str, nn.Module]:
    """The losses that are modules or their methods, by task. `Problem.losses` is under "losses"."""
    losses = {"losses": problem.losses} | {task: problem.tasks[task].loss for task in tasks}
    owners = {name: getattr(loss, "__self__", loss) for name, loss in losses.items()}
    return {name: owner for name, owner in owners.items() if isinstance(owner, nn.Module)}


class LossModules:
    """One run's values of the losses' parameters, which start as the factory made them.

    They are put into the factory's own objects and not into copies, because metrics may refer to those.
    """

    def __init__(self, problem: Problem, tasks: Sequence[str]) -> None:
        self._modules = {
            name: module
            for name, module in modules_of(problem, tasks).items()
            if any(each.requires_grad for each in module.parameters())
        }
        for module in self._modules.values():
            if module not in _INITIAL_STATES:
                _INITIAL_STATES[module] = _snapshot(module)
        self.states = {name: _INITIAL_STATES[module] for name, module in self._modules.items()}

    def parameters(self) -> list[nn.Parameter]:
        return list(nn.ModuleList(self._modules.values()).parameters()) if self._modules else []

    @contextmanager
    def in_use(self, *, training: bool) -> Iterator[None]:
        for name, module in self._modules.items():
            module.load_state_dict(self.states[name])
            module.train(training).zero_grad()
        yield
        if training:
            self.states = {name: _snapshot(module) for name, module in self._modules.items()}

    def restore(self, states: Mapping[str, dict[str, Any]] | None) -> None:
        """None is a run from before losses were trained. It goes on with them as they were made."""
        self.states = {
            name: _INITIAL_STATES[module] if states is None else states[name]
            for name, module in self._modules.items()
        }


def _snapshot(module: nn.Module) -> dict[str, Any]:
    return deepcopy(portable_state(module))
