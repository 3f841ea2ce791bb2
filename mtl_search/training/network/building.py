"""Making a problem's network."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mtl_search.core.errors import InputError
from mtl_search.training.problem import Problem


def make_network(problem: Problem, tasks: Sequence[str]) -> nn.Module:
    signature = inspect.signature(problem.model)
    arguments = {"tasks": tuple(tasks)} if "tasks" in signature.parameters else {}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(
            f"Problem.model is called with no argument but `tasks`: {error}. Write `model=lambda: Net(...)`."
        ) from None
    network = problem.model(**arguments)
    if not isinstance(network, nn.Module):
        raise InputError(f"Problem.model must return a torch.nn.Module, found {type(network).__name__}.")
    return network


def use_channels_last(network: nn.Module) -> bool:
    """Lay out convolutions' weights channels-last, which their outputs follow. False if there are none."""
    convolutions = [each for each in network.modules() if isinstance(each, nn.Conv2d | nn.ConvTranspose2d)]
    for each in convolutions:
        each.weight.data = each.weight.data.to(memory_format=torch.channels_last)
    return bool(convolutions)


def feature_modules(problem: Problem, network: nn.Module) -> list[nn.Module]:
    """Those that `Problem.features` names, if it is given."""
    if problem.features is None:
        return []
    named: Any = problem.features(network)
    found = list(named) if isinstance(named, Iterable) and not isinstance(named, nn.Module) else [named]
    if not found or not set(map(id, found)) <= set(map(id, network.modules())):
        raise InputError(
            "Problem.features must return a module of the network that it is given, or a list of them: "
            "`features=lambda network: network.trunk`."
        )
    return found


def shared_parameters(problem: Problem, network: nn.Module) -> list[nn.Parameter]:
    """The trainable ones of those that `Problem.shared` names."""
    assert problem.shared is not None
    named: Any = problem.shared(network)
    is_many = isinstance(named, Iterable) and not isinstance(named, nn.Module | Tensor)
    parts = list(named) if is_many else [named]
    found = [
        each for part in parts for each in (part.parameters() if isinstance(part, nn.Module) else [part])
    ]
    own = {id(each) for each in network.parameters()}
    if not all(id(each) in own for each in found) or not any(each.requires_grad for each in found):
        raise InputError(
            "Problem.shared must return trainable parameters of the network that it is given, or a module of "
            "it: `shared=lambda network: network.trunk`."
        )
    return [each for each in found if each.requires_grad]
