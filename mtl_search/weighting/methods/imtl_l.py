"""The loss-balancing half of impartial multi-task learning (Liu et al. 2021)."""

import torch
from torch import Tensor, nn

from mtl_search.weighting.base import Weighting


class IMTLL(Weighting):
    """sum exp(s_k) L_k - s_k, where s is learned and starts at 0.

    LibMTL's `IMTL` also balances gradients; this is the loss part alone, as TorchJD's `IMTLL` is.
    """

    def __init__(self, tasks: int) -> None:
        super().__init__(tasks)
        self.log_scale = nn.Parameter(torch.zeros(tasks))

    def _combine(self, losses: Tensor) -> Tensor:
        log_scale = self.log_scale.to(losses.dtype)
        return (log_scale.exp() * losses - log_scale).sum()
