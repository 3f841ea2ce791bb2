"""Conflict-free inverse gradients (Liu, Chu and Thuerey 2025)."""

import torch
from torch import Tensor

from mtl_search.weighting.gradients.closed_form import ClosedFormWeighting, equal_projections


class ConFIG(ClosedFormWeighting):
    """(sum g_k.u) u, where u is the unit vector with the same, positive cosine to every g_k.

    TorchJD gives the same update from the pseudo-inverse of the K x P unit gradients. That of their K x K cosines
    costs far less, and gives task weights.
    """

    def __init__(self) -> None:
        super().__init__()

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        norms = gramian.diagonal().sqrt()
        direction: Tensor = torch.linalg.pinv(gramian / norms.outer(norms), rtol=1e-12, hermitian=True).sum(1)
        return _lengthened(direction / norms, gramian)

    def weigh_on_device(self, gramian: Tensor, present: Tensor) -> Tensor:
        return _lengthened(equal_projections(gramian, present), gramian)


def _lengthened(direction: Tensor, gramian: Tensor) -> Tensor:
    products = gramian @ direction
    square = direction @ products
    # Gradients that cancel leave no direction.
    return torch.where(square > 1e-12, direction * products.sum() / square, 0.0)
