"""Projecting conflicting gradients (Yu et al. 2020)."""

from torch import Tensor

from mtl_search.weighting.gradients.gramian import GramianWeighting


class PCGrad(GramianWeighting):
    """sum h_k, where h_k starts at g_k and, in random order, loses its component along each g_j that it opposes.

    This is TorchJD's. FairGrad's code also clips the result to the length 1.
    """

    def __init__(self) -> None:
        from torchjd.aggregation import PCGradWeighting

        super().__init__()
        self._weighting = PCGradWeighting()

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        return self._weighting(gramian)
