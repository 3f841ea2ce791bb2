"""Conflict-averse gradient descent (Liu et al. 2021)."""

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from mtl_search.weighting.base import within
from mtl_search.weighting.gradients.gramian import GramianWeighting
from mtl_search.weighting.gradients.solvers import Array, ShortestStep


class CAGrad(GramianWeighting):
    """The d within c |g0| of the mean gradient g0 that makes the least of the g_k.d greatest.

    This is the paper's update and TorchJD's, which needs cvxpy and returns zero once sum |g_k|^2 < 1e-4.
    `rescale` divides it by 1 + c^2 (1) or by 1 + c (2). LibMTL has `rescale` 1, and the authors' code also
    `times_tasks`.
    """

    rescale = 0  # in a method that an earlier release pickled whole

    def __init__(self, *, c: float = 0.4, rescale: int = 0, times_tasks: bool = False) -> None:
        super().__init__(times_tasks=times_tasks)
        if rescale not in (0, 1, 2):
            raise ValueError(f"`rescale` must be 0, 1 or 2, found {rescale!r}.")
        self.c, self.rescale = within("c", c), int(rescale)

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        solver = ShortestStep(gramian)
        products = gramian.numpy().mean(1)
        radius = self.c * np.sqrt(max(products.mean(), 0.0))
        # The distance from g0 at which all g_k.d reach a level grows with the level: find where it is the radius.
        gaps = products - products.min()
        most = (gaps + radius * solver.norms).min()

        def step(share: float) -> Array:
            return solver.weights(share * most - gaps)

        def excess(share: float) -> float:
            return float(solver.length(step(share)) - radius)

        share = brentq(excess, 0, 1, xtol=1e-12, maxiter=500) if excess(1) > 0 else 1
        return torch.from_numpy(step(share) + 1 / len(gramian)) / (1, 1 + self.c**2, 1 + self.c)[self.rescale]
