"""Optimal uncertainty weighting (Kirchdorfer et al. 2024)."""

from torch import Tensor

from mtl_search.weighting.base import EPSILON, Weighting


class UWO(Weighting):
    """sum w_k L_k, with w_k = 1 / (L_k + 1e-8) held constant. Losses must not be negative.

    The gradient is that of sum log L_k, and the total says nothing about progress. A loss of exactly 0 gets
    the weight 0, where the formula would give it 1e8.
    """

    def __init__(self) -> None:
        super().__init__()

    def _combine(self, losses: Tensor) -> Tensor:
        values = losses.detach()
        weights = (values + EPSILON).reciprocal_().masked_fill_(values == 0, 0.0)
        return (weights * losses).sum()
