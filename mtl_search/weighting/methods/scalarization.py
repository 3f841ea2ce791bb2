"""Fixed weights."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from mtl_search.weighting.base import Weighting


class Scalarization(Weighting):
    """sum w_k L_k, with the weights as they are given: they are not normalised."""

    weights: Tensor

    def __init__(self, weights: Iterable[float]) -> None:
        values = [float(weight) for weight in weights]
        if not any(values) or not all(0 <= value < math.inf for value in values):
            raise ValueError(f"`weights` must be finite, not negative and not all 0, found {values}.")
        super().__init__(len(values))
        self.register_buffer("weights", torch.tensor(values))

    def _combine(self, losses: Tensor) -> Tensor:
        return (self.weights * losses).sum()
