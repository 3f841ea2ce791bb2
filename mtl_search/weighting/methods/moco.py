"""Multi-objective gradients with correction (Fernando et al. 2023)."""

import torch
from torch import Tensor

from mtl_search.weighting.base import EPSILON, positive, switch, within
from mtl_search.weighting.gradients.base import GradientWeighting
from mtl_search.weighting.state import widened


class MoCo(GradientWeighting):
    """sum w_k y_k, where y_k <- y_k + beta (g_k - y_k) from 0, and w steps towards MGDA's weights for the y_k.

    That step is w - gamma (Y Y' + rho I) w, projected on the simplex. At step t, beta and gamma are divided by
    t^decay. An absent task keeps its y_k, which is left out of the update.

    The defaults are those of the authors' NYUv2 script, whose update is `times_tasks`. `libmtl` gives each g_k
    the length L_k and takes a softmax in place of the projection, as LibMTL does with beta = decay = 0.5.
    """

    means: Tensor
    weights: Tensor
    steps: Tensor

    def __init__(
        self,
        tasks: int,
        *,
        beta: float = 0.99,
        gamma: float = 0.1,
        rho: float = 0.0,
        decay: float = 0.0,
        times_tasks: bool = False,
        libmtl: bool = False,
    ) -> None:
        super().__init__(tasks, times_tasks=times_tasks)
        self.beta, self.gamma = within("beta", positive("beta", beta), 1), positive("gamma", gamma)
        self.rho, self.decay, self.libmtl = (
            within("rho", rho),
            within("decay", decay),
            switch("libmtl", libmtl),
        )
        self.register_buffer("means", torch.zeros(0, 0))
        self.register_buffer("weights", torch.full((tasks,), 1 / tasks))
        self.register_buffer("steps", torch.zeros((), dtype=torch.int64))

    def aggregate(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(jacobian, dim=1)
        # A step that overflowed, which a gradient scaler skips, must leave no trace.
        size = norms.sum()
        is_finite, present = size.isfinite(), norms != 0
        gradients = jacobian.nan_to_num(0.0, 0.0, 0.0)
        if self.libmtl:
            gradients.mul_((losses / (norms + EPSILON)).nan_to_num(0.0, 0.0, 0.0).unsqueeze(1))
        self.steps.add_(is_finite)
        rate = self.steps.clamp(min=1).to(jacobian).pow(-self.decay) * is_finite
        self.means = widened(self.means, jacobian).lerp_(gradients, (self.beta * rate * present).unsqueeze(1))
        weights = self.weights.to(jacobian)
        moved = weights - self.gamma * rate * (self.means @ (weights @ self.means) + self.rho * weights)
        weights = torch.where(is_finite, moved.softmax(0) if self.libmtl else _on_simplex(moved), weights)
        self.weights.copy_(weights)
        self.task_weights = weights * present + 0 * size
        return self.task_weights @ self.means


def _on_simplex(point: Tensor) -> Tensor:
    """The nearest point whose entries are not negative and sum to 1."""
    point = point - point.max()  # it changes nothing, and keeps the 1 from being rounded away
    counts = torch.arange(1, len(point) + 1, device=point.device)
    shift = ((point.sort(descending=True).values.cumsum(0) - 1) / counts).max()
    return (point - shift).clamp(min=0)
