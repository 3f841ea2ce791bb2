"""A gradient method on the gradients at the shared features, as in MGDA-UB (Sener and Koltun 2018)."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_search.core.errors import InputError
from mtl_search.core.methods import needs_parameters
from mtl_search.weighting.gradients.base import GradientWeighting, deferred
from mtl_search.weighting.gradients.cut import APART, Cut, unusable
from mtl_search.weighting.gradients.shared import flattened, shaped_like, size_of
from mtl_search.weighting.gradients.tasks import Gradients, add_to

Features = Sequence[Tensor] | None
"""None where they are to be found in the graph."""
Again = Callable[[], AbstractContextManager[tuple[Tensor, Features]]]
"""Repeats a part's forward pass, and gives its losses and features."""

# With sparse labels, one batch may have no sample that two tasks share.
STEPS_APART = 3


class _Part(NamedTuple):
    losses: Tensor
    leaves: list[Tensor]
    heads: list[Gradients]
    rows: list[dict[int, Tensor]]
    again: Again


class AtFeatures:
    """Calls `method` on a Jacobian whose columns are the entries of the batch's features.

    Each task passes backward through its head alone, and the update passes through the trunk once. The heads get
    the gradients that the method gives them. All state that outlasts a step is the method's.
    """

    def __init__(self, method: GradientWeighting) -> None:
        self._method = method
        self._kept: list[_Part] = []
        self._steps_checked = self._steps_apart = 0

    def __call__(self, losses: Tensor, features: Features = None) -> Tensor:
        losses = self._method._checked(losses)
        cut, kept, self._kept = Cut(losses, features), self._kept, []
        values = sum((part.losses for part in kept), losses.detach())
        receivers = [
            *cut.leaves,
            *(leaf for part in kept for leaf in part.leaves),
            *self._method.parameters(),
        ]
        return deferred(partial(self._backward, cut, values, kept), values, receivers)

    def accumulate(self, losses: Tensor, features: Features, again: Again) -> None:
        """Keep one part of a batch, without its graph. The next call makes the update, and uses `again`."""
        losses = self._method._checked(losses)
        cut, heads = Cut(losses, features), [Gradients() for _ in losses]
        rows = cut.above(losses.new_ones(()), heads)
        self._kept.append(_Part(losses.detach(), cut.leaves, heads, rows, again))

    def _backward(self, cut: Cut, values: Tensor, kept: list[_Part], scale: Tensor) -> Gradients:
        result: Gradients = {}
        # Unless they are to be weighted, they are added up at once, as tasks can share layers above the features.
        heads = [Gradients() if self._method.weigh_heads else result for _ in values]
        parts = [cut.above(scale, heads)]
        for part in kept:
            for total, head in zip(heads, part.heads, strict=True):
                add_to(total, {leaf: each * scale for leaf, each in head.items()})
            parts.append([{at: row.pop(at) * scale for at in list(row)} for row in part.rows])
        last, *earlier = self._updates(parts, values, scale, result)
        if self._method.weigh_heads:
            self._method._add_heads(result, heads, values)
        add_to(result, cut.below(last))
        for part, update in zip(kept, earlier, strict=True):
            with torch.enable_grad(), part.again() as repeated:
                add_to(result, Cut(*repeated).below(update))
        return result

    def _updates(
        self, parts: list[list[dict[int, Tensor]]], values: Tensor, scale: Tensor, result: Gradients
    ) -> list[dict[int, Tensor]]:
        """For each part's features. The gradients of the method's own parameters are added to `result`."""
        self._method.task_weights = None
        updates: list[dict[int, Tensor]] = [{} for _ in parts]
        forms = {
            (part, at): torch.empty_like(each, device="meta")
            for part, rows in enumerate(parts)
            for row in rows
            for at, each in row.items()
        }
        if not forms:
            return updates
        if not all(each.ndim for each in forms.values()):
            raise InputError(unusable("one is a single number, such as a term that all the losses hold"))
        sizes = [size_of(each) for each in forms.values()]
        dtype = reduce(torch.promote_types, {each.dtype.to_real() for each in forms.values()}, torch.float32)
        jacobian = values.new_zeros(len(values), sum(sizes), dtype=dtype)
        for (part, at), block in zip(forms, jacobian.split_with_sizes(sizes, 1), strict=True):
            for target, row in zip(block, parts[part], strict=True):
                if at in row:
                    target.copy_(flattened(row.pop(at)))
        # Only from a run's first step on, so that a run that was paused is judged as one that was not.
        is_checked = self._steps_checked == self._method._randomness.steps and not jacobian.is_meta
        update, own = self._method._scaled_update(jacobian, values, scale)
        if is_checked:
            self._check(jacobian)
        add_to(result, own)
        for ((part, at), form), piece in zip(forms.items(), update.split_with_sizes(sizes), strict=True):
            updates[part][at] = shaped_like(form, piece).to(form.dtype)
        return updates

    def _check(self, jacobian: Tensor) -> None:
        """This waits for the device, until two tasks have had a gradient in the same entry."""
        tasks, columns = jacobian.shape
        if columns > tasks and any(columns in each.shape for each in self._method.buffers()):
            raise InputError(needs_parameters(type(self._method).__name__))
        used = jacobian != 0
        if tasks > 1 and not (used.sum(0) > 1).any():
            self._steps_checked += 1
            self._steps_apart += int(used.any(1).sum() > 1)
            if self._steps_apart == STEPS_APART:
                raise InputError(unusable(APART))
