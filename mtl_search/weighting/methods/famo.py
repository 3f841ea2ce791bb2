"""Fast adaptive multitask optimisation (Liu et al. 2023)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import EPSILON, Weighting, positive, within


class FAMO(Weighting):
    """sum w_k L_k, with w proportional to z_k / (L_k + 1e-8) and summing to 1, and z = softmax(v) from v = 0.

    `after_step` takes d_k, the fall in log L_k over the step, and moves v by an Adam of its own with the rate
    `logit_lr`, the weight decay `gamma` and the gradient z (d - z.d). An absent task is left out of both.

    The gradients are those of the authors' code and of TorchJD, whose totals are weighted logarithms. TorchJD's
    state dict omits the Adam, and it gives an absent task nearly all the weight.
    """

    logits: Tensor
    moments: Tensor
    steps: Tensor
    before: Tensor

    def __init__(self, tasks: int, *, gamma: float = 1e-3, logit_lr: float = 0.025) -> None:
        super().__init__(tasks)
        self.gamma = within("gamma", gamma)
        self.logit_lr = positive("logit_lr", logit_lr)
        # Buffers, so that the network's optimiser does not get them.
        self.register_buffer("logits", torch.zeros(tasks))
        self.register_buffer("moments", torch.zeros(2, tasks))
        self.register_buffer("steps", torch.zeros(tasks, dtype=torch.int64))
        self.register_buffer("before", torch.zeros(tasks))

    def _combine(self, losses: Tensor) -> Tensor:
        values = losses.detach()
        if self.training and torch.is_grad_enabled():
            self.before.copy_(values)
        weights = self._softmax(self.logits - (values + EPSILON).log(), values != 0)
        return (weights * losses).sum()

    def after_step(self, losses: Tensor) -> None:
        present = (self.before != 0) & (self._checked(losses) != 0)
        falls = torch.where(present, (self.before.to(losses) + EPSILON).log() - (losses + EPSILON).log(), 0.0)
        shares = self._softmax(self.logits.to(falls), present)
        gradient = shares * (falls - (shares * falls).sum()) + self.gamma * self.logits
        mean, square = self.moments
        self.steps.add_(present)
        mean.add_(0.1 * (gradient - mean) * present)
        square.add_(0.001 * (gradient.square() - square) * present)
        step = mean / (1 - 0.9**self.steps) / ((square / (1 - 0.999**self.steps)).sqrt() + 1e-8)
        self.logits.sub_(self.logit_lr * torch.where(present, step, 0.0))

    @staticmethod
    def _softmax(logits: Tensor, present: Tensor) -> Tensor:
        return logits.masked_fill(~present, torch.finfo(logits.dtype).min).softmax(0) * present
