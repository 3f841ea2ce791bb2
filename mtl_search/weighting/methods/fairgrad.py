"""Fair resource allocation among tasks (Ban and Ji 2024)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import positive
from mtl_search.weighting.gradients.gramian import GramianWeighting
from mtl_search.weighting.gradients.solvers import fair_weights


class FairGrad(GramianWeighting):
    """sum w_k g_k, where w > 0 solves G w = w^(-1 / alpha). An alpha of 1 is Nash-MTL without its cut.

    The equation is solved by Newton's method. The authors' code and TorchJD fit it by least squares, with
    tolerances that depend on the gradients' scale. The authors also multiply the update by K and cut it to the
    length 1.
    """

    def __init__(self, *, alpha: float = 2.0) -> None:
        super().__init__()
        self.alpha = positive("alpha", alpha)

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        return torch.from_numpy(fair_weights(gramian, self.alpha))
