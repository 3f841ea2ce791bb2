"""The base class of methods whose update is a weighted sum of the tasks' gradients."""

from abc import abstractmethod

import torch
from torch import Tensor

from mtl_search.weighting.gradients.base import GradientWeighting


class GramianWeighting(GradientWeighting):
    """sum w_k g_k, where w depends on the gradients only through their inner products."""

    @abstractmethod
    def weigh(self, gramian: Tensor, losses: Tensor, present: Tensor) -> Tensor:
        """The weights of the tasks that have a gradient, whose indices are `present`.

        `gramian` holds their inner products, which are finite, and `losses` their losses, in float64 on the CPU.
        """

    def aggregate(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        gramian = _gramian(jacobian)
        present = gramian.diagonal().nonzero().flatten()
        weights = gramian.new_zeros(len(gramian))
        if not gramian.isfinite().all():
            weights.fill_(torch.nan)
        elif len(present):
            found = self.weigh(gramian[present][:, present], losses.cpu().double()[present], present)
            weights[present] = found.double()
        self.task_weights = weights.to(jacobian)
        return self.task_weights @ jacobian


def _gramian(jacobian: Tensor) -> Tensor:
    """In float64, as it squares the gap between the tasks' scales, and in pieces, so as not to copy all of J."""
    entries = 2**16 if jacobian.is_cpu else 2**24
    pieces = (jacobian.cpu() if jacobian.is_mps else jacobian).split(max(entries // len(jacobian), 1), dim=1)  # type: ignore[no-untyped-call]
    return torch.stack([(wide := piece.double()) @ wide.T for piece in pieces]).sum(0).cpu()
