"""The base class of methods that combine the tasks' gradients."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mtl_search.core.errors import InputError
from mtl_search.weighting.base import switch
from mtl_search.weighting.gradients.shared import SharedParameters
from mtl_search.weighting.gradients.tasks import Gradients, add_to, leaves_of, task_gradients
from mtl_search.weighting.state import LateBuffers, OwnRandomness


class GradientWeighting(LateBuffers, ABC):
    """A method that makes one update of the tasks' gradients over the shared parameters.

    A call returns the sum of the losses. Its `backward` does the work: it takes a backward pass for each task, and
    gives the shared parameters the result of `aggregate` and every other one its ordinary gradient.

    With `weigh_heads`, those other gradients are multiplied by `head_weights`. With `times_tasks`, the update and
    its weights are K times as large: a sum, where they would be a mean.
    """

    # For methods that an earlier release pickled whole.
    weigh_heads = times_tasks = False

    task_weights: Tensor | None
    """The weight of each task's gradient in the last update, where `aggregate` sets it."""

    def __init__(
        self, tasks: int | None = None, *, weigh_heads: bool = False, times_tasks: bool = False
    ) -> None:
        super().__init__(tasks)
        self.weigh_heads = switch("weigh_heads", weigh_heads)
        self.times_tasks = switch("times_tasks", times_tasks)
        self.task_weights = None
        self._shared = SharedParameters()
        self._randomness = OwnRandomness()
        self._kept: tuple[Tensor, list[Gradients]] | None = None  # the losses and gradients from `accumulate`

    @abstractmethod
    def aggregate(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        """The update of the P shared parameters, from their K x P gradients. An absent task's row is zero.

        It runs outside autograd and autocast. What it draws from torch's global generator is its own.
        """

    def own_gradients(self, jacobian: Tensor, losses: Tensor) -> dict[Tensor, Tensor]:
        """The gradient of each of the method's own parameters, if it has any. It is called after `aggregate`."""
        return {}

    def head_weights(self, losses: Tensor) -> Tensor | None:
        """Under `weigh_heads`, each task's factor on what is not shared. It is called after `aggregate`."""
        return self.task_weights

    def share(self, parameters: Iterable[Tensor]) -> None:
        self._shared.name(parameters)

    def accumulate(self, losses: Tensor) -> None:
        """Keep the gradients of one part of a batch, whose losses are already multiplied by its share.

        The next call of the method adds its own part, and makes the update of the whole batch.
        """
        losses = self._checked(losses)
        with _outside_autocast(losses.device):
            gradients = task_gradients(losses, leaves_of(losses), losses.new_ones(()))
        total = losses.detach()
        if self._kept is not None:
            total = total + self._kept[0]
            for task, earlier in zip(gradients, self._kept[1], strict=True):
                add_to(task, earlier)
        self._kept = total, gradients

    def _combine(self, losses: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return losses.sum()
        values, kept = losses.detach(), []
        if self._kept is not None:
            values, kept, self._kept = values + self._kept[0], self._kept[1], None
        leaves = leaves_of(losses)
        receivers = [*leaves, *(leaf for task in kept for leaf in task), *self.parameters()]
        return deferred(partial(self._backward, losses, leaves, values, kept), values, receivers)

    def _backward(
        self, losses: Tensor, leaves: list[Tensor], values: Tensor, kept: list[Gradients], scale: Tensor
    ) -> Gradients:
        """The backward passes keep the caller's loss scale, which float16 needs. `aggregate` sees none of it."""
        gradients = task_gradients(losses, leaves, scale)
        for task, earlier in zip(gradients, kept, strict=False):
            add_to(task, {leaf: earlier.pop(leaf) * scale for leaf in list(earlier)})
        result: Gradients = {}
        self.task_weights = None
        if shared := self._shared.find(gradients, values):
            sparse = _sparse_dimensions(gradients, shared)
            update, own = self._scaled_update(self._shared.jacobian(gradients, shared), values, scale)
            result = self._shared.split(update, shared)
            result |= {leaf: result[leaf].to_sparse(dimensions) for leaf, dimensions in sparse.items()}
            result |= own
        self._add_heads(result, gradients, values)
        return result

    def _add_heads(self, total: Gradients, by_task: list[Gradients], losses: Tensor) -> None:
        weights = self.head_weights(losses) if self.weigh_heads else None
        for at, task in enumerate(by_task):
            if weights is not None:
                task = {leaf: each * weights[at].to(each.device) for leaf, each in task.items()}
            add_to(total, task)

    def _scaled_update(self, jacobian: Tensor, losses: Tensor, scale: Tensor) -> tuple[Tensor, Gradients]:
        """With the gradients of the method's own parameters. Both have the factor `scale`, as `jacobian` has."""
        if scale.is_cpu and scale.item() == 1:  # on a GPU, `item` would wait for the device
            update = self._update(jacobian, losses)
        else:
            update = self._update(jacobian.div_(scale.masked_fill(scale == 0, 1.0)), losses) * scale
        if self.times_tasks:
            update = update * len(jacobian)
            self.task_weights = None if self.task_weights is None else self.task_weights * len(jacobian)
        return update, {leaf: each * scale for leaf, each in self.own_gradients(jacobian, losses).items()}

    def _update(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        try:
            with self._randomness.step(jacobian.device):
                update = self.aggregate(jacobian, losses)
        except (RuntimeError, ValueError):
            # Linear algebra raises on the gradients of a diverged network.
            if jacobian.isfinite().all():
                raise
            return torch.full_like(jacobian[0], torch.nan)
        if not isinstance(update, Tensor) or update.shape != jacobian.shape[1:]:
            found = f"the shape {tuple(update.shape)}" if isinstance(update, Tensor) else repr(update)
            raise InputError(
                f"The update must be a vector with an entry for each of the Jacobian's {jacobian.shape[1]} "
                f"columns, such as `weights @ jacobian`, found {found}."
            )
        return update


def deferred(work: Callable[[Tensor], Gradients], losses: Tensor, receivers: Iterable[Tensor]) -> Tensor:
    """The sum of the detached losses. Its `backward` calls `work` with the loss scale, for the receivers' gradients."""
    # A GPU's backward pass has a thread of its own, which lacks this one's settings of torch's compiler.
    in_context = partial(copy_context().run, work)  # type: ignore[call-arg]
    # It requires a gradient so that `backward` also works on a batch from which every task is absent.
    total: Tensor = _Update.apply(in_context, losses.sum().requires_grad_(), *dict.fromkeys(receivers))
    return total


def _outside_autocast(device: torch.device) -> AbstractContextManager[Any]:
    is_enabled = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_enabled else nullcontext()


def _sparse_dimensions(gradients: list[Gradients], shared: list[Tensor]) -> dict[Tensor, int]:
    """The parameters whose gradients are all sparse, and whose optimiser may take no other."""
    sparse = {leaf: each.sparse_dim() for task in gradients for leaf, each in task.items() if each.is_sparse}
    return {
        leaf: sparse[leaf]
        for leaf in (shared if sparse else [])
        if all(task[leaf].is_sparse for task in gradients if leaf in task)
    }


class _Update(torch.autograd.Function):
    """Hands gradients to parameters through autograd, which adds them to `.grad` in each parameter's layout."""

    @staticmethod
    def forward(ctx: Any, work: Callable[[Tensor], Gradients], total: Tensor, *receivers: Tensor) -> Tensor:
        ctx.work, ctx.receivers = work, receivers
        return total.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        work, ctx.work = ctx.work, None
        if work is None:
            raise RuntimeError("`backward` can be called only once on the result of a gradient method.")
        with torch.no_grad(), _outside_autocast(scale.device):
            gradients = work(scale)
        return None, None, *(gradients.get(each) for each in ctx.receivers)
