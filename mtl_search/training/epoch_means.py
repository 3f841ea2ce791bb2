"""What an epoch's steps add up to."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_search.training.step import Taken


class EpochMeans(NamedTuple):
    """By task. The last two are empty for a method that gives the tasks no weights."""

    losses: dict[str, float]
    weights: dict[str, float]
    weighted_losses: dict[str, float]


def epoch_means(steps: Sequence[Taken], tasks: Sequence[str]) -> EpochMeans:
    """Means over the samples, leaving out a task's batches that had no target."""
    losses = torch.stack([each.losses for each in steps]).cpu().double()
    sizes = torch.tensor([each.sizes.get(task, 0) for each in steps for task in tasks]).view_as(losses)
    sizes = sizes * (losses != 0)

    def mean(values: Tensor, counts: Tensor) -> dict[str, float]:
        means = (values * counts).sum(0) / counts.sum(0).clamp(min=1)
        return dict(zip(tasks, means.tolist(), strict=True))

    overall = mean(losses, sizes)
    known = [each.weights for each in steps if each.weights is not None]
    if not known:
        return EpochMeans(overall, {}, {})
    if len(known) < len(steps):
        rows = [index for index, each in enumerate(steps) if each.weights is not None]
        losses, sizes = losses[rows], sizes[rows]
    weights = torch.stack(known).cpu().double()
    return EpochMeans(overall, mean(weights, sizes), mean(weights * losses, sizes))
