"""Dynamic weight averaging (Liu, Johns and Davison 2019)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import Weighting, positive
from mtl_search.weighting.transfer import with_float64


class DWA(Weighting):
    """sum w_k L_k, with w = K softmax(r / T) and r_k = A_k(e - 1) / A_k(e - 2) in epoch e.

    A_k is the mean of a task's batch losses over an epoch, leaving out those of exactly 0. Where there is
    no such mean, as in the first two epochs, r_k is 1. The weights change only in `end_epoch`, and calls in
    evaluation mode are not counted.

    This is the form of mtan, LibMTL and TorchJD. nash-mtl and FAMO compare windows of 25 steps instead.
    """

    weights: Tensor
    mean: Tensor
    previous_mean: Tensor
    batches: Tensor

    def __init__(self, tasks: int, *, temperature: float = 2.0) -> None:
        super().__init__(tasks)
        self.temperature = positive("temperature", temperature)
        self.register_buffer("weights", torch.ones(tasks))
        self.register_buffer("mean", torch.zeros(tasks))
        self.register_buffer("previous_mean", torch.zeros(tasks))
        self.register_buffer("batches", torch.zeros(tasks, dtype=torch.int64))

    def _combine(self, losses: Tensor) -> Tensor:
        if self.training:
            values = losses.detach()
            present = values != 0
            self.batches.add_(present)
            # A running mean, since a sum can overflow in a module that was cast to half precision.
            self.mean.add_((values - self.mean) * present / self.batches.clamp(min=1))
        return (self.weights * losses).sum()

    def end_epoch(self) -> None:
        mean, previous = with_float64(self.mean).double(), with_float64(self.previous_mean).double()
        ratios = torch.where((mean != 0) & (previous != 0), mean / previous, 1.0)
        self.weights.copy_((len(ratios) * (ratios / self.temperature).softmax(0)).to(self.weights.dtype))
        self.previous_mean.copy_(self.mean)
        self.mean.zero_()
        self.batches.zero_()
