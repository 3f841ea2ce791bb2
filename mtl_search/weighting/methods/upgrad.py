"""Unconflicting projection of gradients (Quinton and Rey 2024)."""

import torch
from torch import Tensor

from mtl_search.weighting.gradients.gramian import GramianWeighting
from mtl_search.weighting.gradients.solvers import ShortestStep


class UPGrad(GramianWeighting):
    """The mean of the g_k, each projected on the cone of vectors that oppose no task's gradient.

    TorchJD needs quadprog for it, adds 1e-4 of G's trace to its diagonal, which hides a conflict with a much
    shorter gradient, and projects nothing once sum |g_k|^2 < 1e-4. Here the projections hold at any scale.
    """

    def __init__(self) -> None:
        super().__init__()

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        solver = ShortestStep(gramian)
        corrections = sum(solver.weights(-products) for products in gramian.numpy())
        return torch.from_numpy((1 + corrections) / len(gramian))
