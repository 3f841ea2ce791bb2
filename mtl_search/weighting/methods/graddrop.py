"""Gradient sign dropout (Chen et al. 2020)."""

from torch import Tensor

from mtl_search.weighting.base import within
from mtl_search.weighting.gradients.base import GradientWeighting


class GradDrop(GradientWeighting):
    """For each parameter, the sum of the positive g_k with probability (1 + sum g_k / sum |g_k|) / 2, or else
    that of the negative ones. The share `leak` of what is dropped passes all the same.

    This is TorchJD's, which masks the gradients of the parameters. The paper and LibMTL mask those of the last
    shared features. At the features, this draws a sign for each sample's entry, where the paper first sums over the
    batch.
    """

    def __init__(self, *, leak: float = 0.0) -> None:
        from torchjd import aggregation

        super().__init__()
        self.leak = within("leak", leak, 1)
        self._aggregator = aggregation.GradDrop()

    def aggregate(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        update = self._aggregator(jacobian)
        return update.lerp_(jacobian.sum(0), self.leak) if self.leak else update
