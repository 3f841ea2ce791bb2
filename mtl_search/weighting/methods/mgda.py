"""The multiple-gradient descent algorithm (Désidéri 2012; Sener and Koltun 2018)."""

import numpy as np
import torch
from torch import Tensor

from mtl_search.weighting.base import EPSILON, one_of, switch
from mtl_search.weighting.gradients.gramian import GramianWeighting
from mtl_search.weighting.gradients.solvers import ShortestStep


class MGDA(GramianWeighting):
    """sum w_k g_k, where the weights are those of the shortest vector in the convex hull of the g_k / n_k.

    `normalization` makes n_k 1 ("none"), |g_k| ("l2"), |L_k| ("loss") or their product ("loss+"). As in Sener and
    Koltun's code, it serves only to find the weights. Their code also has `weigh_heads`. With `normalized_update`
    the update is that shortest vector itself, as in LibMTL.

    The solution is exact. TorchJD has no normalisation and stops after at most 100 Frank-Wolfe steps, which
    can leave an update that raises a loss.
    """

    normalized_update = True  # in a method that an earlier release pickled whole

    def __init__(
        self, *, normalization: str = "none", normalized_update: bool = False, weigh_heads: bool = False
    ) -> None:
        super().__init__(weigh_heads=weigh_heads)
        self.normalization = one_of("normalization", normalization, ("none", "l2", "loss", "loss+"))
        self.normalized_update = switch("normalized_update", normalized_update)

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        solver = ShortestStep(gramian)
        divisors = solver.norms if self.normalization in ("l2", "loss+") else np.ones(len(gramian))
        if self.normalization in ("loss", "loss+"):
            divisors = divisors * (np.abs(losses.tolist()) + EPSILON)
        if not np.isfinite(divisors).all():
            return torch.full_like(gramian[0], torch.nan)
        # The hull's shortest vector points the same way as the shortest one with all products at least 1.
        weights = solver.weights(divisors)
        weights = weights / (weights @ divisors)
        return torch.from_numpy(weights if self.normalized_update else weights * divisors)
