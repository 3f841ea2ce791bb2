"""A problem on one device. A dry run finds how to call its network, and refuses one that cannot train."""

import inspect
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from mtl_search.core.errors import InputError
from mtl_search.training.data.items import Part
from mtl_search.training.data.splits import Splits
from mtl_search.training.devices import gains_from_channels_last
from mtl_search.training.evaluation.evaluator import Evaluator
from mtl_search.training.nested import copied
from mtl_search.training.network.building import make_network, shared_parameters, use_channels_last
from mtl_search.training.network.forward import Forward, Traits
from mtl_search.training.network.guard import Guard
from mtl_search.training.network.loss_modules import modules_of
from mtl_search.training.network.unlabelled import Markers
from mtl_search.training.problem import Problem
from mtl_search.training.seeding import reseed, rng_restored
from mtl_search.weighting.gradients.tasks import leaves_of


class PreparedProblem:
    """Tries the problem once, and then makes its networks."""

    def __init__(self, splits: Splits, device: torch.device, *, mixed_precision: bool) -> None:
        self.splits = splits
        self.problem = problem = splits.problem
        self.device = device
        for module in modules_of(problem, list(problem.tasks)).values():
            module.to(device)
        self.evaluator = Evaluator(splits, device)
        self.markers: Markers = {}
        reseed("rehearsal", device=device)
        network = _checked_network(problem, device)
        self.traits, self.notes = _dry_run(splits, network, self.evaluator, device, mixed_precision)

    def network(self, tasks: Sequence[str], seed: int) -> nn.Module:
        reseed(seed, "network", device=self.device)
        network = make_network(self.problem, tasks).to(self.device)
        if any(map(nn.parameter.is_lazy, network.parameters())):
            inputs = self.splits.training_pair(tasks, self.device, augmented=False).inputs
            Forward(self.problem, network.eval(), self.device, self.traits).outputs(inputs)
        if self.traits.channels_last:
            use_channels_last(network)
        return network


def _checked_network(problem: Problem, device: torch.device) -> nn.Module:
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


def _dry_run(
    splits: Splits, network: nn.Module, evaluator: Evaluator, device: torch.device, mixed_precision: bool
) -> tuple[Traits, list[str]]:
    """Check the data, outputs and losses. Returns how to call the network, and notes for the user."""
    problem = splits.problem
    held_out = ("test",) if problem.val is None else ("val", "test")
    for split in held_out:
        list(splits.pairs(split, problem.scored_tasks, device))
    part = splits.training_pair(list(problem.tasks), device)
    traits = Traits(mixed_precision=mixed_precision)
    traits = replace(
        traits, takes_keywords=_takes_keywords(Forward(problem, network, device, traits), part.inputs)
    )
    forward = Forward(problem, network, device, traits)
    network.train()
    _check_names(problem, forward, part)
    guard = Guard(mixed_precision=mixed_precision)
    with rng_restored(device), guard:
        losses = _checked_losses(problem, forward, part)
    notes = list(_parameter_notes(problem, network, losses))
    values = torch.stack(losses).detach()
    traits = replace(traits, shares_parameters=_shares_parameters(problem, network, losses))
    del losses
    with guard:
        plain = _without_autograd(problem, forward, part)
        evaluator.try_out(forward, held_out[0])
    differ = plain is None or not (values.is_meta or torch.allclose(plain, values, rtol=1e-3, equal_nan=True))
    traits = replace(traits, losses_hold_derivatives=plain is None, losses_need_autograd=differ)
    traits = replace(traits, needs_guard=guard.was_needed)
    if gains_from_channels_last(device, mixed_precision=mixed_precision) and use_channels_last(network):
        try:
            with torch.set_grad_enabled(traits.losses_need_autograd):
                network.train()
                list(forward.losses(part.copy(), list(problem.tasks)))
                network.eval()
                forward.outputs(copied(part.inputs))
        except (RuntimeError, AssertionError):  # such as `view` on a convolution's output
            return traits, notes
        traits = replace(traits, channels_last=True)
    return traits, notes


def _takes_keywords(forward: Forward, inputs: Any) -> bool:
    network = forward.network
    first = next(iter(inspect.signature(network.forward).parameters), None)
    if not isinstance(inputs, Mapping) or first not in inputs:
        return False
    try:
        inspect.signature(network.forward).bind(**inputs)
    except TypeError:
        return False
    try:
        network.eval()
        forward.outputs(copied(inputs))
    except Exception:  # it took the whole dict for its first argument
        return True
    return False


def _check_names(problem: Problem, forward: Forward, part: Part) -> None:
    if unknown := [name for name in forward.own_losses(part.copy()) if name not in problem.tasks]:
        raise InputError(
            f"Problem.losses gives {unknown}, which would not be trained, as the tasks are {list(problem.tasks)}. "
            f"List each loss as a task, such as `{unknown[0]!r}: Task()`, or add it to another, or leave it out."
        )


def _checked_losses(problem: Problem, forward: Forward, part: Part) -> list[Tensor]:
    losses = []
    with warnings.catch_warnings():
        # torch only warns when it broadcasts (N, 1) against (N,), and the network then learns the mean.
        warnings.filterwarnings("error", "Using a target size", UserWarning)
        try:
            for loss in forward.losses(part.copy(), list(problem.tasks)):
                losses.append(loss)
        except UserWarning as warning:
            place = "Problem.losses" if problem.losses else f"Task {list(problem.tasks)[len(losses)]!r}, loss"
            raise InputError(f"{place}: {warning}") from None
    for name, loss in zip(problem.tasks, losses, strict=True):
        if not isinstance(loss, Tensor) or loss.ndim != 0:
            found = f"the shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise InputError(
                f"Task {name!r}, loss: expected a scalar tensor, found {found}. Return the batch's mean."
            )
        if not loss.requires_grad and loss != 0:
            raise InputError(
                f"Task {name!r}, loss: it has no gradient. Compute it without argmax, detach or item."
            )
    return losses


def _shares_parameters(problem: Problem, network: nn.Module, losses: list[Tensor]) -> bool:
    """Assumed where the two samples cannot tell, because a task has no target in them."""
    reach = Counter(leaf for loss in losses for leaf in leaves_of(loss) if isinstance(leaf, nn.Parameter))
    if problem.shared is None:
        is_shared = any(count > 1 for count in reach.values())
    else:
        is_shared = any(each in reach for each in shared_parameters(problem, network))
    return is_shared or len(losses) == 1 or not all(loss.isfinite() and loss != 0 for loss in losses)


def _without_autograd(problem: Problem, forward: Forward, part: Part) -> Tensor | None:
    with suppress(RuntimeError, AssertionError, KeyError, TypeError, ValueError), torch.no_grad():
        return torch.stack(list(forward.losses(part.copy(), list(problem.tasks))))
    return None


def _parameter_notes(problem: Problem, network: nn.Module, losses: list[Tensor]) -> Iterator[str]:
    known = set(network.parameters())
    for name, module in modules_of(problem, list(problem.tasks)).items():
        known.update(module.parameters())
        if count := sum(each.numel() for each in module.parameters() if each.requires_grad):
            yield f"The loss {name!r} has {count} parameters of its own, which each run trains."
    for name, loss in zip(problem.tasks, losses, strict=True):
        if any(isinstance(each, nn.Parameter) and each not in known for each in leaves_of(loss)):
            yield (
                f"The loss {name!r} uses parameters that are not trained, as they are neither the network's nor "
                "its own. To train them, make the loss a torch.nn.Module that holds them."
            )
