"""The base class of methods whose weights need no solver, and so no wait for a GPU."""

from abc import abstractmethod

import torch
from torch import Tensor

from mtl_search.weighting.gradients.gramian import GramianWeighting, gramian_of

_RIDGE = 1e-11


class ClosedFormWeighting(GramianWeighting):
    """Has its weights in two forms: `weigh` for the CPU, and `weigh_on_device`, which never waits for a GPU."""

    @abstractmethod
    def weigh_on_device(self, gramian: Tensor, present: Tensor) -> Tensor:
        """All tasks' weights. `gramian` is finite, and zero for a task that the mask `present` leaves out."""

    def aggregate(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        # A subclass may have changed `weigh` alone.
        if jacobian.is_cpu or jacobian.is_mps or "weigh_on_device" not in vars(type(self)):
            return super().aggregate(jacobian, losses)
        return self.aggregate_on_device(jacobian)

    def aggregate_on_device(self, jacobian: Tensor) -> Tensor:
        gramian = gramian_of(jacobian)
        is_finite = gramian.trace().isfinite()
        gramian = torch.where(is_finite, gramian, 0.0)
        present = gramian.diagonal() > 0
        weights = torch.where(present, self.weigh_on_device(gramian, present), 0.0)
        self.task_weights = weights = torch.where(is_finite, weights, torch.nan).to(jacobian)
        return weights @ jacobian


def equal_projections(gramian: Tensor, present: Tensor) -> Tensor:
    """The weights of the vector whose projection on every gradient is 1, by least squares.

    `pinv` waits for the device. So this inverts the cosines with a ridge, and then filters out the directions
    that only the ridge made invertible.
    """
    norms = torch.where(present, gramian.diagonal().sqrt(), 1.0)
    identity = torch.eye(len(norms), dtype=norms.dtype, device=norms.device)
    inverse: Tensor = torch.linalg.inv_ex(gramian / norms.outer(norms) + _RIDGE * identity).inverse
    weights = inverse @ present.to(norms)
    for _ in range(4):
        weights = weights - _RIDGE * (inverse @ weights)
    return weights / norms
