"""The optimiser and its schedule: the paper's, or a problem's own."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from torch import Tensor, nn

from mtl_search.core.run_config import RunConfig
from mtl_search.training.optimisers.fused_adam import FusedAdam, UnfusedAdam, are_float32, can_fuse
from mtl_search.training.optimisers.groups import make_optimizers, sparse_parameters
from mtl_search.training.optimisers.torch_optimiser import TorchOptimiser
from mtl_search.training.problem import Problem
from mtl_search.training.settings import StepSchedule


class Optimiser(Protocol):
    parameters: list[Tensor]
    """Those that it trains."""

    def begin_epoch(self, epoch: int) -> None:
        """Set the learning rate of this epoch."""

    def step(self) -> None:
        """Apply the gradients and clear them."""

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: Mapping[str, Any]) -> None: ...


def build_optimiser(
    network: nn.Module,
    others: Sequence[nn.Parameter],
    run: RunConfig,
    problem: Problem,
    schedule: StepSchedule,
    total_steps: int,
) -> Optimiser:
    """`others` are the parameters of the weighting and of the losses."""
    parameters = [each for each in (*network.parameters(), *others) if each.requires_grad]
    has_own = any(each is not None for each in (problem.optimizer, problem.schedule, problem.step_schedule))
    if not has_own and are_float32(parameters) and not sparse_parameters(network):
        return (FusedAdam if can_fuse(parameters) else UnfusedAdam)(parameters, run, schedule)
    optimizers = make_optimizers(parameters, network, run, problem)
    return TorchOptimiser(optimizers, parameters, run, problem, schedule, total_steps)
