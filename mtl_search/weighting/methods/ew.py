"""Equal weighting."""

from torch import Tensor

from mtl_search.weighting.base import Weighting


class EW(Weighting):
    """The sum of the losses. Each weight is 1, as in LibMTL's code, and not 1/K."""

    def __init__(self) -> None:
        super().__init__()

    def _combine(self, losses: Tensor) -> Tensor:
        return losses.sum()
