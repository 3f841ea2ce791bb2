"""The default optimiser."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mtl_search.core.run_config import RunConfig
from mtl_search.training.optimisers.gradients import like
from mtl_search.training.settings import StepSchedule


def can_fuse(parameters: Sequence[Tensor]) -> bool:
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
        self.parameters: list[Tensor] = list(parameters)
        self._strides = [(each, each.stride()) for each in parameters]
        self._means = [torch.zeros_like(each) for each in parameters]
        self._squares = [torch.zeros_like(each) for each in parameters]
        self._step_counts = torch.zeros(len(parameters), dtype=torch.float32, device=parameters[0].device)
        self._steps = list(self._step_counts.unbind())

    def begin_epoch(self, epoch: int) -> None:
        self._lr = self._run.lr * self._schedule.multiplier(epoch, self._run.epochs)

    def step(self) -> None:
        gradients = [
            grad if grad.stride() == stride else like(each, grad)  # a sparse one's strides are 0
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
