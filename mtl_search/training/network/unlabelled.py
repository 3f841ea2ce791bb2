"""Tells a loss that is NaN for want of labels, as `ignore_index` makes it, from one that has diverged."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mtl_search.training.nested import map_tensors, tensors
from mtl_search.training.seeding import rng_restored


class UnlabelledBatches:
    """Turns such a loss into 0, which stands for an absent task. Looking at a loss waits for its device."""

    def __init__(self) -> None:
        self._seen: Counter[str] = Counter()
        self._unlabelled: Counter[str] = Counter()

    def checked(
        self, task: str, value: Tensor, target: Any, output: Any, loss: Callable[..., Tensor] | None
    ) -> Tensor:
        """`output` and `loss` are None where the network works out the loss itself."""
        self._seen[task] += 1
        if value.is_meta or not value.isnan() or not _has_no_label(target, output, loss):
            return value
        self._unlabelled[task] += 1
        return torch.zeros_like(value)

    def take_shares(self) -> dict[str, float]:
        """Since the last call."""
        shares = {task: count / self._seen[task] for task, count in self._unlabelled.items()}
        self._seen.clear()
        self._unlabelled.clear()
        return shares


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
