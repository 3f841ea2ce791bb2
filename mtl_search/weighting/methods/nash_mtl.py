"""Multi-task learning as a bargaining game (Navon et al. 2022)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import positive
from mtl_search.weighting.gradients.gramian import GramianWeighting
from mtl_search.weighting.gradients.solvers import fair_weights


class NashMTL(GramianWeighting):
    """sum w_k g_k, where w > 0 solves G w = 1 / w, cut to the length `max_norm`. Uncut, its length is sqrt(K).

    The equation is solved anew at each step, by Newton's method. The authors' code, LibMTL and TorchJD approach it
    with at most 20 calls of ECOS, and keep the old weights without a word when that fails. The authors'
    code has `weigh_heads`, with the weights before the cut.
    """

    def __init__(self, *, max_norm: float | None = 1.0, weigh_heads: bool = False) -> None:
        super().__init__(weigh_heads=weigh_heads)
        self.max_norm = None if max_norm is None else positive("max_norm", max_norm)

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        weights = torch.from_numpy(fair_weights(gramian, alpha=1))
        if self.max_norm is None:
            return weights
        return weights / max(1.0, len(weights) ** 0.5 / self.max_norm)

    def head_weights(self, losses: Tensor) -> Tensor | None:
        if (weights := self.task_weights) is None or self.max_norm is None:
            return weights
        return weights * ((weights != 0).sum().sqrt() / self.max_norm).clamp(min=1)
