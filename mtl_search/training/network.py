"""Making a problem's network and calling it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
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


def forward_pass(
    network: nn.Module, device: torch.device, *, mixed_precision: bool, compiled: bool
) -> Callable[[Any], Mapping[str, Any]]:
    """A function from inputs to each task's output, which is never in half precision."""
    forward: Callable[[Any], Mapping[str, Any]] = torch.compile(network) if compiled else network
    if not mixed_precision:
        return forward
    if device.type == "cuda" and not torch.cuda.is_bf16_supported(including_emulation=False):
        raise InputError(
            f"problem.mixed_precision needs bfloat16, which {torch.cuda.get_device_name(device)} lacks. "
            "Set it to false."
        )

    def in_bfloat16(inputs: Any) -> Mapping[str, Any]:
        with torch.autocast(device.type, dtype=torch.bfloat16):
            outputs = forward(inputs)
        return {task: _widen(output) for task, output in outputs.items()}

    return in_bfloat16


def _widen(output: Any) -> Any:
    if type(output) in (list, tuple):
        return type(output)(_widen(part) for part in output)
    if isinstance(output, dict):
        return {key: _widen(part) for key, part in output.items()}
    return output.float() if isinstance(output, Tensor) and output.dtype == torch.bfloat16 else output
