"""The default optimiser."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mtl_search.core.run_config import RunConfig
from mtl_search.training.optimisers.gradients import fit_gradients, laid_out_like
from mtl_search.training.settings import StepSchedule

_DEFAULTS: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "amsgrad": False, "maximize": False}


def are_float32(parameters: Sequence[Tensor]) -> bool:
    return all(each.dtype == torch.float32 for each in parameters)


def can_fuse(parameters: Sequence[Tensor]) -> bool:
    is_placed = all(each.is_cpu or each.is_cuda or each.is_meta for each in parameters)
    return is_placed and are_float32(parameters) and _has_kernel()


def _has_kernel() -> bool:
    """The kernel is private, so it is tried first: Adam's first step moves a parameter by the learning rate."""
    parameter, gradient, mean, square, step = (
        torch.full((), value, dtype=torch.float32, device="cpu") for value in (1, 2, 0, 0, 1)
    )
    try:
        _kernel([parameter], [gradient], [mean], [square], [step], lr=0.25, weight_decay=0.0)
    except (AttributeError, TypeError, RuntimeError):
        return False
    return abs(float(parameter) - 0.75) < 1e-4


def _kernel(*columns: list[Tensor], lr: float, weight_decay: float) -> None:
    parameters, gradients, means, squares, steps = columns
    torch._fused_adam_(
        parameters, gradients, means, squares, [], steps, lr=lr, weight_decay=weight_decay, **_DEFAULTS
    )


class FusedAdam:
    """`torch.optim.Adam(fused=True)` on the step schedule, bit for bit.

    It calls that optimiser's kernel directly. For a small network the Python around the kernel costs more
    than the kernel, and `torch.optim` imports the compiler, which takes each worker seconds.
    """

    def __init__(self, parameters: Sequence[nn.Parameter], run: RunConfig, schedule: StepSchedule) -> None:
        self._run = run
        self._schedule = schedule
        self._lr = run.lr
        self.parameters: list[Tensor] = list(parameters)
        self._strides = [(each, each.stride()) for each in parameters]
        self._means = [torch.zeros_like(each) for each in parameters]
        self._squares = [torch.zeros_like(each) for each in parameters]
        self._step_counts = torch.zeros(len(parameters), dtype=torch.float32, device=parameters[0].device)
        self._steps = list(self._step_counts.unbind())

    def begin_epoch(self, epoch: int) -> None:
        self._lr = self._run.lr * self._schedule.multiplier(epoch, self._run.epochs)

    def step(self) -> None:
        # A sparse gradient's strides are 0, so it is made dense too.
        gradients = [
            grad if grad.stride() == stride else laid_out_like(each, grad)
            for each, stride in self._strides
            if (grad := each.grad) is not None
        ]
        columns = [self.parameters, self._means, self._squares, self._steps]
        if len(gradients) == len(self.parameters):
            self._step_counts.add_(1)
        elif gradients:
            used = [index for index, each in enumerate(self.parameters) if each.grad is not None]
            columns = [[column[index] for index in used] for column in columns]
            torch._foreach_add_(columns[-1], 1)
        else:
            return
        parameters, *state = columns
        with torch.no_grad():
            _kernel(parameters, gradients, *state, lr=self._lr, weight_decay=self._run.weight_decay)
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


class UnfusedAdam(FusedAdam):
    """Where the kernel cannot be used, `torch.optim.Adam` works on the same state. So checkpoints suit both."""

    def __init__(self, parameters: Sequence[nn.Parameter], run: RunConfig, schedule: StepSchedule) -> None:
        super().__init__(parameters, run, schedule)
        self._step_counts = torch.zeros_like(self._step_counts, device="cpu")  # where it reads them
        self._steps = list(self._step_counts.unbind())
        self._adam = torch.optim.Adam(parameters, lr=run.lr, weight_decay=run.weight_decay)
        for each, mean, square, step in zip(parameters, self._means, self._squares, self._steps, strict=True):
            self._adam.state[each] = {"step": step, "exp_avg": mean, "exp_avg_sq": square}

    def step(self) -> None:
        self._adam.param_groups[0]["lr"] = self._lr
        fit_gradients(self._adam)
        self._adam.step()
        self._adam.zero_grad()
