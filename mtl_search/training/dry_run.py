"""A forward pass on two samples, which finds mistakes before the first run does."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mtl_search.core.errors import InputError
from mtl_search.training.batches import Batch
from mtl_search.training.loading import load_batches
from mtl_search.training.network import make_network, use_channels_last
from mtl_search.training.problem import Problem


def sample_batch(problem: Problem, split: str, device: torch.device) -> Batch:
    indices = torch.arange(2) % problem.samples(split)
    return next(load_batches(problem, split, [indices], list(problem.tasks), device))


def checked_network(problem: Problem, device: torch.device) -> nn.Module:
    """A network for all tasks, checked to be new and trainable."""
    network, other = (make_network(problem, list(problem.tasks)) for _ in range(2))
    if not any(each.requires_grad for each in network.parameters()):
        raise InputError(
            "The network has no trainable parameter. Keep layers in attributes or an nn.ModuleDict."
        )
    others = {id(each) for each in _trained_tensors(other).values()}
    if shared := [name for name, each in _trained_tensors(network).items() if id(each) in others]:
        raise InputError(
            f"Problem.model returns networks that share {shared[0]!r}, so each run would go on from the one "
            "before. Make all layers inside it, or use copy.deepcopy."
        )
    return network.to(device)


def _trained_tensors(network: nn.Module) -> dict[str, Tensor]:
    statistics = {name: each for name, each in network.named_buffers() if name.endswith("running_mean")}
    return {name: each for name, each in network.named_parameters() if each.requires_grad} | statistics


def dry_run(problem: Problem, network: nn.Module, device: torch.device, *, channels_last: bool) -> bool:
    """Check the data, outputs and losses, and tell whether to lay the network out channels-last."""
    for split in ("test",) if problem.val is None else ("val", "test"):
        sample_batch(problem, split, device)
    batch = sample_batch(problem, "train", device)
    inputs, targets = batch if problem.augment is None else problem.augment(batch)
    outputs = network.train()(inputs)
    _check_outputs(outputs, problem)
    for name in problem.tasks:
        _check_loss(name, problem, outputs[name], targets[name])
    del outputs
    if not channels_last or not use_channels_last(network):
        return False
    try:
        with torch.no_grad():
            network.train()(inputs)
            network.eval()(inputs)
    except (RuntimeError, AssertionError):  # such as `view` on a convolution's output
        return False
    return True


def _check_outputs(outputs: object, problem: Problem) -> None:
    if not isinstance(outputs, Mapping):
        raise InputError(
            f"The network must return a dict with an output for each of {list(problem.tasks)}, "
            f"found {type(outputs).__name__}."
        )
    if missing := [task for task in problem.tasks if task not in outputs]:
        raise InputError(
            f"The network has no output for {missing}, only for {list(outputs)}. Use the tasks' names."
        )


def _check_loss(name: str, problem: Problem, output: Any, target: Any) -> None:
    with warnings.catch_warnings():
        # torch only warns when it broadcasts (N, 1) against (N,), and the network then learns the mean.
        warnings.filterwarnings("error", "Using a target size", UserWarning)
        try:
            loss = problem.tasks[name].loss(output, target)
        except UserWarning as warning:
            raise InputError(f"Task {name!r}, loss: {warning}") from None
    if not isinstance(loss, Tensor) or loss.ndim != 0:
        found = f"the shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise InputError(
            f"Task {name!r}, loss: expected a scalar tensor, found {found}. Return the batch's mean."
        )
    if not loss.requires_grad and loss != 0:
        raise InputError(
            f"Task {name!r}, loss: it has no gradient. Compute it without argmax, detach or item."
        )
