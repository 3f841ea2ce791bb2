"""The gradient-balancing half of impartial multi-task learning (Liu et al. 2021)."""

import torch
from torch import Tensor

from mtl_search.weighting.gradients.closed_form import ClosedFormWeighting, equal_projections


class IMTLG(ClosedFormWeighting):
    """sum w_k g_k, with weights that sum to 1 and give it the same projection on every g_k. They can be negative.

    This is TorchJD's. LibMTL's `IMTL` also balances the losses, as IMTL-L does. The code of Navon et al. has
    `weigh_heads`.
    """

    def __init__(self, *, weigh_heads: bool = False) -> None:
        from torchjd.aggregation import IMTLGWeighting

        super().__init__(weigh_heads=weigh_heads)
        self._weighting = IMTLGWeighting()

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        # TorchJD returns zeros for very long gradients, and the weights do not depend on a common factor.
        return self._weighting(gramian / gramian.trace())

    def weigh_on_device(self, gramian: Tensor, present: Tensor) -> Tensor:
        weights = equal_projections(gramian, present)
        total = weights.sum()
        # Gradients that cancel leave no direction.
        return torch.where(weights @ gramian @ weights > 1e-12, weights / total, 0.0)
