"""Gradient vaccine (Wang et al. 2021)."""

import numpy as np
import torch
from torch import Tensor

from mtl_search.weighting.base import within
from mtl_search.weighting.gradients.gramian import GramianWeighting


class GradVac(GramianWeighting):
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
        self._targets = np.zeros((tasks, tasks))

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        # TorchJD's epsilon suits gradients of about length 1, and the weights do not depend on a common factor.
        gramian = gramian / gramian.diagonal().min()
        pairs = np.ix_(present, present)
        # TorchJD would start afresh whenever the number of tasks at hand changes.
        targets = torch.from_numpy(self._targets[pairs])
        self._weighting.register_buffer("_phi_t", targets)
        self._weighting._state_key = (len(present), gramian.dtype)
        weights = self._weighting(gramian)
        self._weighting.reset()
        self._targets[pairs] = targets.numpy()
        return weights

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self._targets)

    def set_extra_state(self, state: Tensor) -> None:
        self._targets[:] = state.cpu().numpy()
