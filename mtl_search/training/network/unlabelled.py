"""Tells a loss that is NaN for want of labels, as `ignore_index` makes it, from one that has diverged.

Looking at a loss waits for its device. So the trainer looks only in an epoch that has ended in NaN, which it trains
again. That shows the marker of a missing label, and from then on the device leaves such batches out by itself.
"""

import math
from collections import Counter
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from mtl_search.training.nested import is_dense, map_tensors, tensors
from mtl_search.training.seeding import rng_restored
from mtl_search.weighting.gradients.tasks import leaves_of

Markers = dict[str, set[float | None]]
"""By task. None is for a loss that has to be looked at, as its NaN could reach parameters past its output."""


class UnlabelledBatches:
    """Turns such a loss into 0, which stands for an absent task. It adds the markers that it finds to `markers`."""

    def __init__(self, markers: Markers) -> None:
        self.looks = False
        self._markers = markers
        self._seen: Counter[str] = Counter()
        self._unlabelled: dict[str, Tensor | int] = {}

    def checked(
        self, task: str, value: Tensor, target: Any, output: Any, loss: Callable[..., Tensor] | None
    ) -> Tensor:
        """`output` is a view that this loss alone has used. It and `loss` are None for `Problem.losses`."""
        self._seen[task] += 1
        markers = self._markers.setdefault(task, set())
        if (self.looks or None in markers) and value.isnan() and _has_no_label(target, output, loss):
            if torch.is_grad_enabled():
                markers.add(_marker(value, target, output))
            if None in markers or not torch.is_grad_enabled():
                self._unlabelled[task] = self._unlabelled.get(task, 0) + 1
                return torch.zeros_like(value)
        if not markers or None in markers:
            return value
        marked = ((target.isnan() if each is math.nan else target == each).all() for each in markers)
        is_absent = value.isnan() & reduce(torch.logical_or, marked)
        self._unlabelled[task] = self._unlabelled.get(task, 0) + is_absent.long()
        if output.requires_grad:
            # A gradient of 0 can come back from the loss as 0 / 0.
            output.register_hook(lambda gradient: torch.where(is_absent, 0, gradient))
        return torch.where(is_absent, 0, value)

    def take_shares(self) -> dict[str, float]:
        """Since the last call."""
        shares = {task: int(count) / self._seen[task] for task, count in self._unlabelled.items() if count}
        self._seen.clear()
        self._unlabelled.clear()
        return shares


def _marker(value: Tensor, target: Any, output: Any) -> float | None:
    if not (isinstance(target, Tensor) and target.numel() and is_dense(output) and value.requires_grad):
        return None
    if not set(leaves_of(value)) <= set(leaves_of(output)):
        return None
    return math.nan if target.isnan().all() else target.flatten()[0].item()


def _has_no_label(target: Any, output: Any, loss: Callable[..., Tensor] | None) -> bool:
    """Some target is one marker throughout, and the loss is NaN whatever the network answers."""
    markers = [each for each in tensors(target) if each.isnan().all() or (each == each.flatten()[0]).all()]
    if loss is None:
        return any(
            each.isnan().all() or (not each.is_floating_point() and (each < 0).all()) for each in markers
        )
    if not markers or not all(each.isfinite().all() for each in tensors(output)):
        return False
    with rng_restored(markers[0].device), torch.enable_grad():
        try:
            return bool(loss(map_tensors(_harmless, output), target).isnan())
        except RuntimeError:  # it differentiates its input
            return False


def _harmless(output: Tensor) -> Tensor:
    """Valid as logits, probabilities or variances."""
    return 0.25 + torch.rand_like(output.detach()) / 2 if output.is_floating_point() else output
