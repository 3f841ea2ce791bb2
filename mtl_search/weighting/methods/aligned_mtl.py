"""Independent component alignment (Senushkin et al. 2023)."""

from typing import Literal

from torch import Tensor

from mtl_search.weighting.base import one_of
from mtl_search.weighting.gradients.gramian import GramianWeighting


class AlignedMTL(GramianWeighting):
    """The mean of the gradients, after all the Jacobian's singular values that are not 0 are set to one value.

    `scale_mode` makes that value their least ("min", as in the paper and LibMTL), their "median" or their root
    mean square ("rmse"). This is TorchJD's, in float64: in float32 it drops a task whose gradient is a few
    thousand times shorter than another's. The authors' code has `times_tasks`.
    """

    def __init__(
        self, *, scale_mode: Literal["min", "median", "rmse"] = "min", times_tasks: bool = False
    ) -> None:
        from torchjd.aggregation import AlignedMTLWeighting

        super().__init__(times_tasks=times_tasks)
        one_of("scale_mode", scale_mode, ("min", "median", "rmse"))
        self._weighting = AlignedMTLWeighting(scale_mode=scale_mode)

    def weigh(self, gramian: Tensor, losses: Tensor, present: list[int]) -> Tensor:
        return self._weighting(gramian)
