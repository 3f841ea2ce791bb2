"""TorchJD's aggregators and scalarizers as methods, with the state that their own state dicts leave out."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torchjd import Stateful
from torchjd.aggregation import Aggregator, WeightedAggregator
from torchjd.linalg import DualConeProjector
from torchjd.scalarization import DWA, FAMO

from mtl_search.weighting.adapters import ModuleAdapter, is_from
from mtl_search.weighting.gradients.base import GradientWeighting
from mtl_search.weighting.gradients.solvers import ShortestStep


def automatic_keywords(tasks: int) -> dict[str, Any]:
    """The keywords that TorchJD's classes are given, where their constructors take them."""
    return {"shape": tasks, "n_tasks": tasks, "projector": _Projector()}


class _Projector(DualConeProjector):
    """Solves the problem of TorchJD's default projector, which needs quadprog, a package under the GPL."""

    def __call__(self, U: Tensor, G: Tensor) -> Tensor:
        gramian = G.cpu().double()
        gramian = gramian / gramian.trace() if gramian.trace() >= 1e-4 else torch.zeros_like(gramian)
        gramian += 1e-4 * torch.eye(len(G))
        solver = ShortestStep(gramian)
        steps = np.apply_along_axis(solver.weights, -1, (-U.cpu().double() @ gramian).numpy())
        return U + torch.from_numpy(steps).to(U)


class _KeepsAttributes(nn.Module):
    """Saves and moves the plain attributes of TorchJD's own classes. A user's class must save its own."""

    def _parts(self) -> Iterator[tuple[str, nn.Module]]:
        return ((path, part) for path, part in self.named_modules() if is_from(type(part), "torchjd"))

    def get_extra_state(self) -> dict[str, dict[str, Any]]:
        return {
            path: {
                name: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
                for name, value in vars(part).items()
                if name != "training" and _is_plain(value)
            }
            for path, part in self._parts()
            if isinstance(part, Stateful)
        }

    def set_extra_state(self, state: dict[str, dict[str, Any]]) -> None:
        device = self.get_buffer("_place").device
        for path, attributes in copy.deepcopy(state).items():
            known = vars(self.get_submodule(path))
            for name, value in attributes.items():
                if isinstance(known.get(name), np.ndarray):
                    known[name] = value.cpu().numpy()
                elif isinstance(value, list):
                    known[name] = [each.to(device) for each in value]
                else:
                    known[name] = value.to(device) if isinstance(value, Tensor) else value

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for _, part in self._parts():
            tensors = {name: fn(value) for name, value in vars(part).items() if torch.is_tensor(value)}
            vars(part).update(tensors)
        return super()._apply(fn, recurse)  # type: ignore[no-untyped-call, no-any-return]


def _is_plain(value: object) -> bool:
    if isinstance(value, list):
        return all(isinstance(each, Tensor) for each in value)
    return isinstance(value, Tensor | np.ndarray) or type(value) in (int, float, bool)


class ScalarizerAdapter(_KeepsAttributes, ModuleAdapter):
    """TorchJD's DWA calls the end of an epoch `step`, and its FAMO calls the second pass `update`."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__(module)
        self.needs_second_pass = self.needs_second_pass or isinstance(module, FAMO)

    def after_step(self, losses: Tensor) -> None:
        self._delegate("update" if isinstance(self.module, FAMO) else "after_step", losses)

    def end_epoch(self) -> None:
        self._delegate("step" if isinstance(self.module, DWA) else "end_epoch")

    def get_extra_state(self) -> dict[str, dict[str, Any]]:
        state = super().get_extra_state()
        if isinstance(self.module, FAMO) and self.module._optimizer is not None:
            state["optimizer"] = self.module._optimizer.state_dict()
        return state

    def set_extra_state(self, state: dict[str, dict[str, Any]]) -> None:
        super().set_extra_state({path: part for path, part in state.items() if path != "optimizer"})
        if isinstance(self.module, FAMO) and "optimizer" in state:
            self.module._optimizer = torch.optim.Adam([self.module._w])
            self.module._optimizer.load_state_dict(copy.deepcopy(state["optimizer"]))


class AggregatorAdapter(_KeepsAttributes, GradientWeighting):
    """Absent tasks are left out for TorchJD's stateless aggregators. Any other gets a row of zeros."""

    def __init__(self, aggregator: Aggregator) -> None:
        super().__init__()
        self.aggregator = aggregator
        self._is_just_loaded = False

    def aggregate(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(jacobian, dim=1)
        if not 0 < (size := norms.sum()) < torch.inf:
            return torch.zeros_like(jacobian[0]).mul_(size)
        if self._is_just_loaded:
            self._prime(jacobian)
        rows = norms.nonzero().flatten()
        is_stateless = is_from(type(self.aggregator), "torchjd") and not isinstance(self.aggregator, Stateful)
        if is_stateless and len(rows) < len(norms):
            with suppress(ValueError):  # some aggregators need a row for every task, or a minimum of rows
                update, weights = self._call(jacobian[rows])
                if weights is not None:
                    self.task_weights = torch.zeros_like(norms).index_copy_(0, rows, weights)
                return update
        update, self.task_weights = self._call(jacobian)
        return update

    def _call(self, jacobian: Tensor) -> tuple[Tensor, Tensor | None]:
        if not isinstance(self.aggregator, WeightedAggregator):
            return self.aggregator(jacobian), None
        seen: list[Tensor] = []
        with self.aggregator.weighting.register_forward_hook(lambda _, __, weights: seen.append(weights)):
            return self.aggregator(jacobian), seen[-1].to(jacobian, copy=True) if seen else None

    def _prime(self, jacobian: Tensor) -> None:
        """TorchJD's stateful classes set themselves up at their first call, and so wipe what was loaded."""
        parts = [part for _, part in self._parts() if isinstance(part, Stateful)]
        if parts:
            buffers, attributes = copy.deepcopy(([part._buffers for part in parts], self.get_extra_state()))
            others = copy.deepcopy(self.aggregator.state_dict())
            for part in parts:
                part.reset()
            with torch.random.fork_rng([jacobian.device] if jacobian.is_cuda else []):
                self.aggregator(jacobian)
            for part, saved in zip(parts, buffers, strict=True):
                for name, value in saved.items():
                    if value is None or part._buffers[name] is None:
                        part._buffers[name] = value
            self.aggregator.load_state_dict(others)
            self.set_extra_state(attributes)
        self._is_just_loaded = False

    def end_epoch(self) -> None:
        if callable(end_epoch := getattr(self.aggregator, "end_epoch", None)):
            end_epoch()

    def set_extra_state(self, state: dict[str, dict[str, Any]]) -> None:
        super().set_extra_state(state)
        self._is_just_loaded = True
