"""Gradient normalisation (Chen et al. 2018)."""

import torch
from torch import Tensor, nn

from mtl_search.weighting.base import within
from mtl_search.weighting.gradients.base import GradientWeighting
from mtl_search.weighting.state import WarmUp


class GradNorm(GradientWeighting):
    """sum w_k g_k, with w = K softmax(v), where v is learned and starts at 0.

    With N_k = w_k |g_k|, v descends sum |N_k - mean(N) r_k^alpha|, whose second term is held constant. r is
    L_k / L_k(start) over its mean, and L(start) the mean loss in the last of `warm_up` epochs with equal weights.

    This is LibMTL's form. The paper takes g_k on the last shared layer alone and L(start) from the first step,
    rescales w after each step in place of the softmax, and has `weigh_heads`.
    """

    def __init__(
        self, tasks: int, *, alpha: float = 1.5, warm_up: int = 1, weigh_heads: bool = False
    ) -> None:
        super().__init__(tasks, weigh_heads=weigh_heads)
        self.alpha = within("alpha", alpha)
        self.warm_up = WarmUp(tasks, warm_up)
        self.logits = nn.Parameter(torch.zeros(tasks))

    def aggregate(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        self.warm_up.record(losses)
        self.task_weights = weights = len(jacobian) * self.logits.to(jacobian).softmax(0)
        return weights @ jacobian

    def own_gradients(self, jacobian: Tensor, losses: Tensor) -> dict[Tensor, Tensor]:
        weights = self.task_weights
        if self.warm_up.epochs_left or weights is None:
            return {}
        present = losses != 0
        count = present.sum()
        norms = weights * torch.linalg.vector_norm(jacobian, dim=1)
        ratios = self.warm_up.ratios(losses) * present
        targets = norms.sum() / count * (ratios * count / ratios.sum()).pow(self.alpha)
        # The derivatives by log w, and then through the softmax. Autograd's overhead would show in a small network.
        slopes = torch.where(present, norms * (norms - targets).sign(), 0.0)
        return {self.logits: slopes - weights * slopes.mean()}

    def end_epoch(self) -> None:
        self.warm_up.end_epoch()
