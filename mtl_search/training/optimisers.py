"""The optimiser and its schedule: the paper's, or a problem's own."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from mtl_search.core.errors import InputError
from mtl_search.core.run_config import RunConfig
from mtl_search.training.problem import Problem
from mtl_search.training.settings import StepSchedule


class Optimiser(Protocol):
    def begin_epoch(self, epoch: int) -> None:
        """Set the learning rate of this epoch."""

    def step(self) -> None:
        """Apply the gradients and clear them."""

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: Mapping[str, Any]) -> None: ...


def build_optimiser(
    parameters: Sequence[nn.Parameter], run: RunConfig, problem: Problem, schedule: StepSchedule
) -> Optimiser:
    if problem.optimizer is None and problem.schedule is None and _can_fuse(parameters):
        return FusedAdam(parameters, run, schedule)
    return TorchOptimiser(parameters, run, problem, schedule)


def _can_fuse(parameters: Sequence[nn.Parameter]) -> bool:
    return all(each.dtype == torch.float32 and (each.is_cpu or each.is_cuda) for each in parameters)


class FusedAdam:
    """`torch.optim.Adam(fused=True)` on the step schedule, bit for bit.

    It calls that optimiser's kernel directly. For a small network the Python around the kernel costs more
    than the kernel, and `torch.optim` imports the compiler, which takes each worker seconds.
    """

    def __init__(self, parameters: Sequence[nn.Parameter], run: RunConfig, schedule: StepSchedule) -> None:
        self._run = run
        self._schedule = schedule
        self._lr = run.lr
        self._parameters: list[Tensor] = list(parameters)
        self._means = [torch.zeros_like(each) for each in parameters]
        self._squares = [torch.zeros_like(each) for each in parameters]
        self._step_counts = torch.zeros(len(parameters), dtype=torch.float32, device=parameters[0].device)
        self._steps = list(self._step_counts.unbind())

    def begin_epoch(self, epoch: int) -> None:
        self._lr = self._run.lr * self._schedule.multiplier(epoch, self._run.epochs)

    def step(self) -> None:
        gradients = [gradient for each in self._parameters if (gradient := each.grad) is not None]
        columns = [self._parameters, self._means, self._squares, self._steps]
        if len(gradients) == len(self._parameters):
            self._step_counts.add_(1)
        elif gradients:
            used = [index for index, each in enumerate(self._parameters) if each.grad is not None]
            columns = [[column[index] for index in used] for column in columns]
            torch._foreach_add_(columns[-1], 1)
        else:
            return
        parameters, means, squares, steps = columns
        with torch.no_grad():
            torch._fused_adam_(
                parameters,
                gradients,
                means,
                squares,
                [],
                steps,
                lr=self._lr,
                beta1=0.9,
                beta2=0.999,
                weight_decay=self._run.weight_decay,
                eps=1e-8,
                amsgrad=False,
                maximize=False,
            )
        for each in parameters:
            each.grad = None

    def state(self) -> dict[str, Any]:
        # One tensor saves faster than many, and `reshape` makes it independent of the memory format.
        moments = torch.cat([each.reshape(-1).cpu() for each in (*self._means, *self._squares)])
        return {"moments": moments, "steps": self._step_counts.cpu()}

    def restore(self, state: Mapping[str, Any]) -> None:
        moments = [*self._means, *self._squares]
        saved = state["moments"].split([each.numel() for each in moments])
        for moment, values in zip(moments, saved, strict=True):
            moment.copy_(values.view(moment.shape))
        self._step_counts.copy_(state["steps"])


class TorchOptimiser:
    """Any `torch.optim` optimiser and scheduler.

    A scheduler is not saved but stepped up to the epoch again, as its state can hold any Python object.
    """

    def __init__(
        self, parameters: Sequence[nn.Parameter], run: RunConfig, problem: Problem, schedule: StepSchedule
    ) -> None:
        self._epoch = 0
        if problem.optimizer is None:
            fused = _can_fuse(parameters) or None
            self._optimizer: torch.optim.Optimizer = torch.optim.Adam(
                parameters, lr=run.lr, weight_decay=run.weight_decay, fused=fused
            )
        else:
            self._optimizer = problem.optimizer(list(parameters), run)
            _check_optimizer(self._optimizer)
        if problem.schedule is None:
            self._scheduler: LRScheduler = torch.optim.lr_scheduler.LambdaLR(
                self._optimizer, lambda epoch: schedule.multiplier(epoch, run.epochs)
            )
        else:
            self._scheduler = problem.schedule(self._optimizer, run)
            _check_scheduler(self._scheduler)

    def begin_epoch(self, epoch: int) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Detected call of `lr_scheduler.step\(\)` before")
            while self._epoch < epoch:
                self._scheduler.step()
                self._epoch += 1

    def step(self) -> None:
        self._optimizer.step()
        self._optimizer.zero_grad()

    def state(self) -> dict[str, Any]:
        return {"epoch": self._epoch, "optimizer": _without_numpy(self._optimizer.state_dict())}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.begin_epoch(state["epoch"])
        self._optimizer.load_state_dict(state["optimizer"])


def _check_optimizer(optimizer: object) -> None:
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise InputError(
            f"Problem.optimizer must return a torch.optim.Optimizer, found {type(optimizer).__name__}."
        )


def _check_scheduler(scheduler: object) -> None:
    if isinstance(scheduler, ReduceLROnPlateau):
        raise InputError(
            "Problem.schedule: ReduceLROnPlateau needs a metric at each step, and gets none. "
            "Use a scheduler that depends on the epoch alone."
        )
    if not callable(getattr(scheduler, "step", None)):
        raise InputError(f"Problem.schedule must return an LRScheduler, found {type(scheduler).__name__}.")


def _without_numpy(value: Any) -> Any:
    """A schedule written with NumPy leaves its scalars in the state, and `weights_only` refuses those."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: _without_numpy(part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_without_numpy(part) for part in value)
    return value
