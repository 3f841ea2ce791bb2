"""Making a run's `torch.optim` optimisers, so that each parameter is in the right one."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from mtl_search.core.errors import InputError
from mtl_search.core.run_config import RunConfig
from mtl_search.training.optimisers.fused_adam import can_fuse
from mtl_search.training.problem import Problem


def sparse_parameters(network: nn.Module) -> set[nn.Parameter]:
    tables = (each for each in network.modules() if isinstance(each, nn.Embedding | nn.EmbeddingBag))
    return {weight for each in tables if each.sparse for weight in each.parameters() if weight.requires_grad}


def make_optimizers(
    parameters: Sequence[nn.Parameter], network: nn.Module, run: RunConfig, problem: Problem
) -> list[Optimizer]:
    if problem.optimizer is None:
        return _adams(parameters, sparse_parameters(network), run)
    named = inspect.signature(problem.optimizer).parameters
    required = [each for each in named.values() if each.default is each.empty and "*" not in str(each)]
    if "network" in named:
        made = problem.optimizer(list(parameters), run, network=network)
    else:
        made = problem.optimizer(list(parameters), run, *([network] if len(required) == 3 else []))
    optimizers: list[Any] = list(made) if isinstance(made, list | tuple) else [made]
    if not optimizers or not all(isinstance(each, Optimizer) for each in optimizers):
        raise InputError(
            f"Problem.optimizer must return a torch.optim.Optimizer or a list of them, found {made!r:.80}."
        )
    for each in optimizers:
        closure = inspect.signature(each.step).parameters.get("closure")
        if closure is not None and closure.default is closure.empty:
            raise InputError(
                f"Problem.optimizer: {type(each).__name__} works out the losses several times a step, and a "
                "weighting method takes them once. Use one that needs no closure, or a trainer of your own."
            )
    placed = {
        each for optimizer in optimizers for group in optimizer.param_groups for each in group["params"]
    }
    of_network = set(network.parameters())
    if placed.isdisjoint(of_network):
        raise InputError(
            "Problem.optimizer has no parameter of the run's network. Build it from its argument "
            "`parameters`, or from `network`: `lambda parameters, run, network: ...`."
        )
    # A network's parameter may be left out on purpose. Those of the weighting and the losses are only overlooked.
    left_out = [each for each in parameters if each not in placed and each not in of_network]
    moving = [each for each in optimizers if any(group.get("lr") for group in each.param_groups)]
    if left_out and not join_nearest_group(left_out, moving, run):
        optimizers += _adams(left_out, set(), run)
    return optimizers


def _adams(parameters: Sequence[nn.Parameter], sparse: set[nn.Parameter], run: RunConfig) -> list[Optimizer]:
    optimizers: list[Optimizer] = []
    if dense := [each for each in parameters if each not in sparse]:
        fused = can_fuse(dense) or None
        optimizers.append(torch.optim.Adam(dense, lr=run.lr, weight_decay=run.weight_decay, fused=fused))
    if sparse:
        group = {"params": [each for each in parameters if each in sparse], "weight_decay": run.weight_decay}
        optimizers.append(torch.optim.SparseAdam([group], lr=run.lr))
    return optimizers


def join_nearest_group(
    parameters: Sequence[Any], optimizers: list[Optimizer], run: RunConfig
) -> Optimizer | None:
    """Add them to the group whose rate and decay are nearest the run's, and return its optimiser, if one can take them.

    A new group would break schedulers that have a setting for each.
    """

    def distance(group: dict[str, Any]) -> tuple[float, float]:
        ratio = float(group.get("initial_lr", group["lr"])) / run.lr
        in_decay = abs(group.get("weight_decay", 0) - run.weight_decay)
        return abs(math.log(ratio)) if ratio else math.inf, in_decay

    # These two take only tables and matrices.
    general = [each for each in optimizers if type(each).__name__ not in ("SparseAdam", "Muon")]
    groups = [(group, each) for each in general for group in each.param_groups if group.get("lr") is not None]
    if not groups:
        return None
    group, optimizer = min(groups, key=lambda pair: distance(pair[0]))
    group["params"] += parameters
    if "param_names" in group:
        group["param_names"] += [f"mtl_search.{index}" for index in range(len(parameters))]
    return optimizer
