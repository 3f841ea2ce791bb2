"""Uncertainty weighting (Kendall, Gal and Cipolla 2018)."""

import torch
from torch import Tensor, nn

from mtl_search.weighting.base import Weighting


class UW(Weighting):
    """sum L_k / (2 exp(s_k)) + s_k / 2, where s is learned. The total can be negative.

    s starts at -0.5, as in LibMTL and mtan. TorchJD, nash-mtl and FAMO start it at 0.
    """

    def __init__(self, tasks: int) -> None:
        super().__init__(tasks)
        self.log_variance = nn.Parameter(torch.full((tasks,), -0.5))

    def _combine(self, losses: Tensor) -> Tensor:
        log_variance = self.log_variance.to(losses.dtype)
        return (losses / log_variance.exp() + log_variance).sum() / 2
