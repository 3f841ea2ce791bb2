"""Gradient vaccine (Wang et al. 2021)."""

import numpy as np
import torch
from torch import Tensor

from mtl_search.weighting.base import within
from mtl_search.weighting.gradients.closed_form import ClosedFormWeighting
from mtl_search.weighting.transfer import sent


class GradVac(ClosedFormWeighting):
    """sum h_k, where h_k starts at g_k and, in random order, gains enough of each g_j to lift their cosine to t_kj.

    The targets start at 0, and t_kj <- (1 - beta) t_kj + beta cos. Those of an absent task stay as they are.

    This is TorchJD's, over all shared parameters at once. The paper can keep targets for each layer, and has a
    beta of 0.01 where TorchJD and LibMTL have 0.5.
    """

    def __init__(self, tasks: int, *, beta: float = 0.5) -> None:
        from torchjd.aggregation import GradVacWeighting

        super().__init__(tasks)
        self._weighting = GradVacWeighting(beta=within("beta", beta, 1))
        # Not a buffer, which would follow the module to another device or precision.
        self._targets = torch.zeros(tasks, tasks, dtype=torch.float64, device="cpu")

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        # TorchJD's epsilon suits gradients of about length 1, and the weights do not depend on a common factor.
        gramian = gramian / gramian.diagonal().min()
        self._targets = self._targets.cpu()
        pairs = np.ix_(present, present)
        # TorchJD would start afresh whenever the number of tasks at hand changes.
        targets = torch.from_numpy(self._targets.numpy()[pairs])
        self._weighting.register_buffer("_phi_t", targets)
        self._weighting._state_key = (len(present), gramian.dtype)
        weights = self._weighting(gramian)
        self._weighting.reset()
        self._targets.numpy()[pairs] = targets.numpy()
        return weights

    def weigh_on_device(self, gramian: Tensor, present: Tensor) -> Tensor:
        tasks, epsilon = len(gramian), self._weighting.eps
        gramian = gramian / torch.where(present, gramian.diagonal(), gramian.trace() + ~present.any()).min()
        norms = gramian.diagonal().sqrt()
        orders = torch.stack([torch.randperm(tasks - 1) for _ in range(tasks)])
        others = orders + (orders >= torch.arange(tasks)[:, None])
        self._targets = targets = sent(self._targets, gramian.device)
        rows = torch.diag(present.to(gramian))  # row k holds the weights of h_k
        for other in sent(others, gramian.device).T:
            at, both = other[:, None], present & present[other]
            products = rows @ gramian
            lengths = (products * rows).sum(1).clamp(min=0).sqrt()
            cosines = products.gather(1, at)[:, 0] / (lengths * norms[other] + epsilon)
            target = targets.gather(1, at)[:, 0]
            sines, target_sines = ((1 - each.square()).clamp(min=0).sqrt() for each in (cosines, target))
            shortfall = target * sines - cosines * target_sines
            gains = lengths * shortfall / (norms[other] * target_sines + epsilon)
            rows.scatter_add_(1, at, torch.where(both & (cosines < target), gains, 0.0)[:, None])
            new_target = torch.where(both, target.lerp(cosines, self._weighting.beta), target)
            targets.scatter_(1, at, new_target[:, None])
        return rows.sum(0)

    def get_extra_state(self) -> Tensor:
        return self._targets.to("cpu", copy=True)

    def set_extra_state(self, state: Tensor) -> None:
        self._targets.copy_(state)
