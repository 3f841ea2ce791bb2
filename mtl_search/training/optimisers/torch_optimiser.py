"""Any `torch.optim` optimisers, with their schedulers."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from mtl_search.core.errors import InputError
from mtl_search.core.run_config import RunConfig
from mtl_search.training.optimisers.gradients import fit_gradients, laid_out_like
from mtl_search.training.problem import Problem
from mtl_search.training.settings import StepSchedule
from mtl_search.training.tensor_files import without_numpy


class TorchOptimiser:
    """A scheduler is not saved but stepped up to its place again, as its state can hold any Python object."""

    def __init__(
        self,
        optimizers: Sequence[Optimizer],
        parameters: Sequence[Tensor],
        run: RunConfig,
        problem: Problem,
        schedule: StepSchedule,
        total_steps: int,
    ) -> None:
        self._optimizers = optimizers
        self._with_gradients = parameters
        self.parameters: list[Tensor] = [
            each for optimizer in optimizers for group in optimizer.param_groups for each in group["params"]
        ]
        self._epoch = self._steps = 0
        self._by_epoch: list[LRScheduler] = []
        self._by_step: list[LRScheduler] = []
        for each in optimizers:
            if problem.step_schedule is not None:
                self._by_step.append(_checked("step_schedule", problem.step_schedule(each, run, total_steps)))
            elif problem.schedule is not None:
                self._by_epoch.append(_checked("schedule", problem.schedule(each, run)))
            else:
                self._by_epoch.append(LambdaLR(each, lambda epoch: schedule.multiplier(epoch, run.epochs)))

    def begin_epoch(self, epoch: int) -> None:
        _advance(self._by_epoch, epoch - self._epoch)
        self._epoch = max(epoch, self._epoch)

    def step(self) -> None:
        for optimizer in self._optimizers:
            fit_gradients(optimizer)
            optimizer.step()
        for each in self._with_gradients:
            each.grad = None
        for scheduler in self._by_step:
            scheduler.step()
        self._steps += 1

    def state(self) -> dict[str, Any]:
        first, *others = (without_numpy(each.state_dict()) for each in self._optimizers)
        return {"epoch": self._epoch, "steps": self._steps, "optimizer": first, "others": others}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.begin_epoch(state["epoch"])
        self._steps = state.get("steps", 0)
        _advance(self._by_step, self._steps)
        states = [state["optimizer"], *state.get("others", [])]
        for optimizer, saved in zip(self._optimizers, states, strict=True):
            optimizer.load_state_dict(_with_own_kernels(saved, optimizer))
            _lay_out_state(optimizer)


def _advance(schedulers: Sequence[LRScheduler], steps: int) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Detected call of `lr_scheduler.step\(\)` before")
        for scheduler in schedulers:
            for _ in range(steps):
                scheduler.step()


def _with_own_kernels(saved: Mapping[str, Any], optimizer: Optimizer) -> dict[str, Any]:
    """A checkpoint says whether its optimiser was fused, which this device or version of torch may not allow."""
    groups = [dict(group) for group in saved["param_groups"]]
    for group, own in zip(groups, optimizer.param_groups, strict=False):
        group.update({name: own[name] for name in ("fused", "foreach") if name in own})
    return {**saved, "param_groups": groups}


def _lay_out_state(optimizer: Optimizer) -> None:
    """A checkpoint may come from a device on which the network had another memory format."""
    for parameter, state in optimizer.state.items():
        if isinstance(parameter, Tensor) and parameter.ndim > 1:
            for name, value in state.items():
                if isinstance(value, Tensor) and value.shape == parameter.shape and not value.is_sparse:
                    state[name] = laid_out_like(parameter, value).to(value.dtype)


def _checked(field: str, scheduler: LRScheduler) -> LRScheduler:
    if isinstance(scheduler, ReduceLROnPlateau):
        raise InputError(
            f"Problem.{field}: ReduceLROnPlateau needs a metric at each step, and gets none. "
            "Use a scheduler that depends on the epoch or the step alone."
        )
    if not callable(getattr(scheduler, "step", None)):
        raise InputError(f"Problem.{field} must return an LRScheduler, found {type(scheduler).__name__}.")
    return scheduler
