"""Projecting conflicting gradients (Yu et al. 2020)."""

import torch
from torch import Tensor

from mtl_search.weighting.gradients.closed_form import ClosedFormWeighting
from mtl_search.weighting.transfer import sent


class PCGrad(ClosedFormWeighting):
    """sum h_k, where h_k starts at g_k and, in random order, loses its component along each g_j that it opposes.

    This is TorchJD's. FairGrad's code also clips the result to the length 1, as it does for CAGrad and GradDrop.
    """

    def __init__(self) -> None:
        from torchjd.aggregation import PCGradWeighting

        super().__init__()
        self._weighting = PCGradWeighting()

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        return self._weighting(gramian)

    def weigh_on_device(self, gramian: Tensor, present: Tensor) -> Tensor:
        tasks = len(gramian)
        orders = torch.stack([torch.randperm(tasks) for _ in range(tasks)])
        others = orders[orders != torch.arange(tasks)[:, None]].view(tasks, tasks - 1)
        squares = torch.where(present, gramian.diagonal(), 1.0)
        rows = torch.diag(present.to(gramian))  # row k holds the weights of h_k
        for other in sent(others, gramian.device).T:
            opposed = (rows * gramian[other]).sum(1).clamp(max=0) / squares[other]
            rows.scatter_add_(1, other[:, None], -opposed[:, None])
        return rows.sum(0)
