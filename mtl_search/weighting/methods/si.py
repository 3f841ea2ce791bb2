"""The scale-invariant loss (Navon et al. 2022)."""

from torch import Tensor

from mtl_search.weighting.base import Weighting


class SI(Weighting):
    """sum log L_k, whose gradient no factor on a loss can change. A negative loss gives NaN.

    A loss of exactly 0 is left out. The gradient is UW-O's, but for its 1e-8. Gama and Grassi take the mean.
    """

    def __init__(self) -> None:
        super().__init__()

    def _combine(self, losses: Tensor) -> Tensor:
        return losses.masked_fill(losses == 0, 1.0).log().sum()
