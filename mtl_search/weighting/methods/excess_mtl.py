"""Multi-task learning with excess risks (He et al. 2024)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import positive
from mtl_search.weighting.gradients.base import GradientWeighting
from mtl_search.weighting.state import widened


class ExcessMTL(GradientWeighting):
    """sum w_k g_k. At each step w_k is multiplied by exp(eta e_k), and w is scaled to sum to 1.

    e_k is sum g_k^2 / sqrt(s_k + 1e-7) over its own first value, where s_k is the running sum of g_k^2, entry by
    entry. An absent task keeps its weight, and the others divide the rest.

    eta is 0.01 by default, as in LibMTL, and 1 in TorchJD. TorchJD does not divide the first step's e_k, so that
    the losses' scale decides where w starts, and it never recovers from a task that is absent from the first batch.
    The authors' code has eta = 1, `weigh_heads` and `times_tasks`.
    """

    squares: Tensor
    first: Tensor
    log_weights: Tensor

    def __init__(
        self, tasks: int, *, eta: float = 0.01, weigh_heads: bool = False, times_tasks: bool = False
    ) -> None:
        super().__init__(tasks, weigh_heads=weigh_heads, times_tasks=times_tasks)
        self.eta = positive("eta", eta)
        self.register_buffer("squares", torch.zeros(0, 0))
        self.register_buffer("first", torch.zeros(tasks))
        self.register_buffer("log_weights", torch.zeros(tasks).log_softmax(0))

    def aggregate(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        squares = jacobian.square()
        # A step that overflowed, which a gradient scaler skips, must leave no trace.
        squares.masked_fill_(~squares.sum().isfinite(), 0.0)
        self.squares = widened(self.squares, jacobian).add_(squares)
        risks = squares.div_((self.squares + 1e-7).sqrt_()).sum(1)
        present = risks > 0
        self.first.copy_(torch.where(self.first > 0, self.first, risks))
        old = self.log_weights.to(jacobian).masked_fill(~present, -torch.inf)
        step = self.eta * torch.where(present, risks / self.first, 0.0)
        new = (old + step).log_softmax(0) + old.logsumexp(0)
        self.log_weights.copy_(torch.where(present, new, self.log_weights))
        self.task_weights = self.log_weights.to(jacobian).softmax(0)
        return self.task_weights @ jacobian
