"""The geometric loss strategy (Chennupati et al. 2019)."""

from torch import Tensor

from mtl_search.weighting.base import Weighting


class GLS(Weighting):
    """The geometric mean of the losses, exp(mean log L_k). A negative loss gives NaN.

    A loss of exactly 0 is left out, as it would make the mean 0 for every task. LibMTL takes the root of the
    product, which underflows for many tasks.
    """

    def __init__(self) -> None:
        super().__init__()

    def _combine(self, losses: Tensor) -> Tensor:
        absent = losses == 0
        present = len(losses) - absent.sum()
        logarithms = losses.masked_fill(absent, 1.0).log()
        return (logarithms.sum() / present.clamp(min=1)).exp() * (present > 0)
