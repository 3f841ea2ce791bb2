"""Smooth Tchebycheff weighting (Lin et al. 2024)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import Weighting, positive
from mtl_search.weighting.state import WarmUp


class STCH(Weighting):
    """sum log L_k for `warm_up` epochs, and then K mu log sum exp(log(L_k / n_k) / mu).

    n_k is the task's mean loss in the last epoch of the warm-up. An absent task is left out, also of K.

    This is LibMTL's form, whose `warmup_epoch` of 4 is a `warm_up` of 5. TorchJD's `STCH` has neither the
    logarithms nor the warm-up, and so behaves as another method.
    """

    def __init__(self, tasks: int, *, mu: float = 1.0, warm_up: int = 5) -> None:
        super().__init__(tasks)
        self.mu = positive("mu", mu)
        self.warm_up = WarmUp(tasks, warm_up)

    def _combine(self, losses: Tensor) -> Tensor:
        absent = losses == 0
        if self.training:
            self.warm_up.record(losses.detach())
        if self.warm_up.epochs_left:
            return losses.masked_fill(absent, 1.0).log().sum()
        exponents = self.warm_up.ratios(losses).log() / self.mu
        smooth_maximum = exponents.masked_fill(absent, torch.finfo(exponents.dtype).min).logsumexp(0)
        return smooth_maximum * (~absent).sum() * self.mu

    def end_epoch(self) -> None:
        self.warm_up.end_epoch()
