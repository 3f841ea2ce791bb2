"""Conflict-free inverse gradients (Liu, Chu and Thuerey 2025)."""

import torch
from torch import Tensor

from mtl_search.weighting.gradients.gramian import GramianWeighting


class ConFIG(GramianWeighting):
    """(sum g_k.u) u, where u is the unit vector with the same, positive cosine to every g_k.

    TorchJD gives the same update from the pseudo-inverse of the K x P unit gradients. That of their K x K cosines
    costs far less, and gives task weights.
    """

    def __init__(self) -> None:
        super().__init__()

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        norms = gramian.diagonal().sqrt()
        direction: Tensor = torch.linalg.pinv(gramian / norms.outer(norms), rtol=1e-12, hermitian=True).sum(1)
        direction /= norms
        products = gramian @ direction
        square = direction @ products
        # Gradients that cancel leave no direction.
        return direction * products.sum() / square if square > 1e-12 else torch.zeros_like(norms)
