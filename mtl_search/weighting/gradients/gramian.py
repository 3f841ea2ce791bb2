"""The base class of methods whose update is a weighted sum of the tasks' gradients."""

import math
from abc import abstractmethod
from functools import reduce

import torch
from torch import Tensor

from mtl_search.weighting.gradients.base import GradientWeighting
from mtl_search.weighting.transfer import sent, with_float64


class GramianWeighting(GradientWeighting):
    """sum w_k g_k, where w depends on the gradients only through their inner products."""

    @abstractmethod
    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        """The weights of the tasks that have a gradient, whose indices are `present`.

        `gramian` holds their inner products, which are finite, in float64 on the CPU, and `losses` their losses.
        """

    def aggregate(self, jacobian: Tensor, losses: Tensor) -> Tensor:
        gramian = gramian_of(jacobian).cpu()
        squares = gramian.diagonal().tolist()
        present = [task for task, square in enumerate(squares) if square]
        if not math.isfinite(sum(squares)):
            weights = gramian.new_full([len(squares)], math.nan)
        elif len(present) == len(squares):
            weights = self.weigh(gramian, losses, present)
        else:
            weights = gramian.new_zeros(len(squares))
            if present:
                weights[present] = self.weigh(gramian[present][:, present], losses[present], present).double()
        self.task_weights = weights = sent(weights.to(jacobian.dtype), jacobian.device)
        return weights @ jacobian


def gramian_of(jacobian: Tensor) -> Tensor:
    """J J', in float64 as it squares the gap between the tasks' scales, and in pieces so as not to copy all of J."""
    jacobian = with_float64(jacobian)
    tasks, columns = jacobian.shape
    width = (2**17 if jacobian.is_cpu else 2**24) // tasks
    pieces = (jacobian[:, start : start + width].double() for start in range(0, columns, width))
    return reduce(torch.add, (piece @ piece.T for piece in pieces))
