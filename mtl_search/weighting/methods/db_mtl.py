"""Dual-balancing multi-task learning (Lin et al. 2023)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import EPSILON
from mtl_search.weighting.gradients.base import GradientWeighting
from mtl_search.weighting.state import widened


class DBMTL(GradientWeighting):
    """max_j |m_j| sum m_k / |m_k|, where m_k <- beta m_k + (1 - beta) g_k / (L_k + 1e-8), from 0.

    m_k is a running mean of the gradient of log L_k. An absent task keeps its m_k and is left out. The task
    weights are the factors max_j |m_j| / (|m_k| L_k), which are exact for beta = 0.

    The heads get the gradient of log L_k, as in the authors' code in LibMTL, or that of L_k without `weigh_heads`.
    That code can also shrink beta with the step. TorchJD lacks the method.
    """

    means: Tensor

    def __init__(self, *, beta: float = 0.9, weigh_heads: bool = True) -> None:
        super().__init__(weigh_heads=weigh_heads)
        if not 0 <= beta < 1:
            raise ValueError(f"`beta` must be at least 0 and below 1, found {beta}.")
        self.beta = float(beta)
        self.register_buffer("means", torch.zeros(0, 0))

    def aggregate(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        present, divisors = losses != 0, (losses + EPSILON).to(jacobian)
        means = widened(self.means, jacobian)
        logarithmic = jacobian / divisors.unsqueeze(1)
        # A step that overflowed, which a gradient scaler skips, must leave no trace in the means.
        size = logarithmic.sum()
        rates = ((1 - self.beta) * (present & size.isfinite())).to(jacobian)
        self.means = means.lerp_(logarithmic.nan_to_num_(0.0, 0.0, 0.0), rates.unsqueeze(1))
        norms = torch.linalg.vector_norm(self.means, dim=1) * present
        factors = torch.where(norms > 0, norms.max() / norms, 0.0) + 0 * size
        self.task_weights = factors / divisors
        return factors @ self.means

    def head_weights(self, losses: Tensor) -> Tensor:
        return (losses != 0) / (losses + EPSILON)
