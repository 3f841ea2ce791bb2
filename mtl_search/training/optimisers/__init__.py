"""The optimiser and its schedule: the paper's, or a problem's own."""

from collections.abc import Sequence

from torch import nn

from mtl_search.core.run_config import RunConfig
from mtl_search.training.optimisers.fused_adam import FusedAdam, UnfusedAdam, are_float32, can_fuse
from mtl_search.training.optimisers.groups import make_optimizers, sparse_parameters
from mtl_search.training.optimisers.torch_optimiser import TorchOptimiser
from mtl_search.training.problem import Problem
from mtl_search.training.settings import StepSchedule

Optimiser = FusedAdam | TorchOptimiser
"""Trains its `parameters`. `begin_epoch` sets the learning rate, and `step` applies the gradients and clears them."""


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
