"""Losses and metrics that pass over rows with no target.

Such rows are multiplied away, not indexed away, so that a batch of them still has a graph.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from mtl_search.problems.table.targets import NO_CLASS, Regression, Target
from mtl_search.training.problem import Task


def make_task(target: Target) -> Task:
    if isinstance(target, Regression):
        return Task(squared_error, minimize={"rmse": partial(rmse, scale=target.scale)})
    return Task(cross_entropy, maximize={"accuracy": accuracy})


def squared_error(prediction: Tensor, target: Tensor) -> Tensor:
    present = ~target.isnan()
    errors = (prediction[:, 0].to(target.dtype) - target.nan_to_num()) * present
    return errors.square().sum() / present.sum().clamp(min=1)


def cross_entropy(logits: Tensor, target: Tensor) -> Tensor:
    known = (target != NO_CLASS) & (target < logits.shape[1])
    losses = functional.cross_entropy(logits.float(), torch.where(known, target, 0), reduction="none")
    return (losses * known).sum() / known.sum().clamp(min=1)


def rmse(prediction: Tensor, target: Tensor, *, scale: float) -> float:
    """In the target's own units, for standardised values."""
    return scale * float(squared_error(prediction.cpu(), target.cpu().double()).sqrt())


def accuracy(logits: Tensor, target: Tensor) -> float:
    return int((logits.argmax(dim=1) == target).sum()) / int((target != NO_CLASS).sum())
