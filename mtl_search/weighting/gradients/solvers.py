"""The two small convex problems behind MGDA, CAGrad, UPGrad, Nash-MTL and FairGrad.

Both are solved for gradients of length 1, so that neither the losses' scale nor the gap between tasks matters.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from torch import Tensor

Array = NDArray[np.floating[Any]]

_RIDGE = 1e-9
"""Added to the cosines' diagonal, so that there is a solution even where gradients cancel or coincide."""


def _norms_and_cosines(gramian: Tensor) -> tuple[Array, Array]:
    products = gramian.numpy()
    norms = np.sqrt(products.diagonal())
    return norms, products / np.outer(norms, norms) + _RIDGE * np.eye(len(norms))


class ShortestStep:
    """Finds the shortest vector sum w_k g_k whose inner product with each g_k is at least a given number."""

    def __init__(self, gramian: Tensor) -> None:
        self.norms, cosines = _norms_and_cosines(gramian)
        self._root = np.linalg.cholesky(cosines).T
        self._inverse = np.linalg.inv(self._root.T)

    def weights(self, least_products: Array) -> Array:
        """w >= 0 minimises w'Gw / 2 - w'least_products, which is a non-negative least-squares problem."""
        target = least_products / self.norms
        size = target.max()
        if size <= 0:
            return np.zeros_like(target)
        solution = nnls(self._root, self._inverse @ (target / size), maxiter=100 * len(target))[0]
        return np.asarray(solution * size / self.norms)

    def length(self, weights: Array) -> float:
        return float(np.linalg.norm(self._root @ (weights * self.norms)))


def fair_weights(gramian: Tensor, alpha: float) -> Array:
    """The w > 0 with G w = w^(-1 / alpha), by Newton's method on the convex function with that gradient."""
    norms, cosines = _norms_and_cosines(gramian)
    power = 1 / alpha
    # With x = w * norms the equation is C x = alone^(1 + power) x^(-power), and `alone` solves it for C = I.
    alone = norms ** ((power - 1) / (power + 1))
    x = alone.copy()
    for _ in range(500):
        pull = alone * (alone / x) ** power
        slope = cosines @ x - pull
        if (np.abs(slope) <= 1e-10 * (np.abs(cosines) @ x + pull)).all():
            return x / norms
        step = np.linalg.solve(cosines + np.diag(power * pull / x), -slope)
        # `pull` rises steeply towards 0, so its tangent holds only for a limited fall.
        x += step / max(1.0, (-step / x).max() * (1 + power))
    raise ArithmeticError(f"G w = w^(-1 / {alpha:g}) was not solved for G = {gramian.tolist()}.")
