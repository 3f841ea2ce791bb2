"""What an epoch's steps add up to, and what its single batches show that the means hide."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mtl_search.core.scoring import Floats
from mtl_search.training.step import StepResult

Log = dict[str, dict[str, float]]
"""By kind, and then by task."""

_GAP = 100


def batch_log(steps: Sequence[StepResult], tasks: Sequence[str], *, is_first_epoch: bool) -> Log:
    log: Log = {}
    if not steps:
        return log
    by_task = torch.stack([each.losses for each in steps]).cpu().double().numpy().T
    if not is_first_epoch and by_task.min() >= 0 and by_task.max() < np.inf:
        return log
    for task, losses in zip(tasks, by_task, strict=True):
        if not (is_finite := np.isfinite(losses)).all():
            log.setdefault("first_nan", {})[task] = float(is_finite.argmin())
            losses = losses[: is_finite.argmin()]
        if (losses < 0).any():
            log.setdefault("negative", {})[task] = float((losses < 0).mean())
        # Later on, a network may well fit some batches perfectly.
        if is_first_epoch and (tiny := _nearly_zero(losses[losses > 0])):
            log.setdefault("near_zero", {})[task] = tiny / len(losses)
    return log


def _nearly_zero(losses: Floats) -> int:
    """How many lie together far below all others. Not where the loss has only exploded, or only fallen."""
    is_tiny = losses <= 2 * losses.min(initial=np.inf)
    if np.count_nonzero(np.diff(is_tiny)) < 2 or losses[~is_tiny].min() < _GAP * losses.min():
        return 0
    return int(is_tiny.sum())


def epoch_means(steps: Sequence[StepResult], tasks: Sequence[str]) -> tuple[dict[str, float], Log]:
    """The losses and the weighting's log, as means over the samples. Batches with no target are left out."""
    losses = torch.stack([each.losses for each in steps]).cpu().double()
    sizes = torch.tensor([each.sizes.get(task, 0) for each in steps for task in tasks]).view_as(losses)
    sizes = sizes * (losses != 0)

    def mean(values: Tensor, counts: Tensor) -> dict[str, float]:
        means = (values * counts).sum(0) / counts.sum(0).clamp(min=1)
        return dict(zip(tasks, means.tolist(), strict=True))

    overall = mean(losses, sizes)
    known = [each.weights for each in steps if each.weights is not None]
    if not known:
        return overall, {"weights": {}, "weighted_losses": {}}
    if len(known) < len(steps):
        rows = [index for index, each in enumerate(steps) if each.weights is not None]
        losses, sizes = losses[rows], sizes[rows]
    weights = torch.stack(known).cpu().double()
    return overall, {"weights": mean(weights, sizes), "weighted_losses": mean(weights * losses, sizes)}
