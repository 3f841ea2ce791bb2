"""Losses that pass over rows with no target.

Such rows are multiplied away, not indexed away, so that a batch of them still has a graph.
"""

import torch
from torch import Tensor
from torch.nn import functional

from mtl_search.tabular.targets import NO_CLASS
from mtl_search.weighting.transfer import sent


def squared_error(prediction: Tensor, target: Tensor) -> Tensor:
    present = ~target.isnan()
    errors = (prediction[:, 0].to(target.dtype) - target.nan_to_num()) * present
    return errors.square().sum() / present.sum().clamp(min=1)


def cross_entropy(logits: Tensor, target: Tensor) -> Tensor:
    known = (target != NO_CLASS) & (target < logits.shape[1])
    losses = functional.cross_entropy(logits.float(), torch.where(known, target, 0), reduction="none")
    return (losses * known).sum() / known.sum().clamp(min=1)


def balanced_cross_entropy(logits: Tensor, target: Tensor, *, log_shares: Tensor) -> Tensor:
    """The logit-adjusted loss (Menon et al., 2021).

    The classes' shares are added here, so the network does not learn them: its largest output is then the
    best answer where each class counts equally.
    """
    return cross_entropy(logits.float() + sent(log_shares, logits.device), target)
