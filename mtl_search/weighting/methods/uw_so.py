"""Soft optimal uncertainty weighting (Kirchdorfer et al. 2024)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import EPSILON, Weighting, positive


class UWSO(Weighting):
    """sum w_k L_k, with w = softmax(1 / (L + 1e-8) / T) from this batch's losses, held constant.

    The weights sum to 1. A loss of exactly 0 is left out of the softmax, where it would take all the weight.
    Some code under this name takes the softmax of -log L / T, or smooths the losses; the paper does neither.
    """

    def __init__(self, temperature: float) -> None:
        super().__init__()
        self.temperature = positive("temperature", temperature)

    def _combine(self, losses: Tensor) -> Tensor:
        values = losses.detach()
        logits = (values + EPSILON).mul_(self.temperature).reciprocal_()
        # Not minus infinity, whose softmax is NaN when every task is left out.
        logits.masked_fill_(values == 0, torch.finfo(values.dtype).min)
        return (logits.softmax(0) * losses).sum()
