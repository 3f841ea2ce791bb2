"""Finds the lines that would wait for a GPU, by running them on the `meta` device, which needs none."""

import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from mtl_search.core.evidence import DeviceWait
from mtl_search.probes.aside import in_a_fork, line_of
from mtl_search.training.data.items import Part
from mtl_search.training.nested import tensors, to_device
from mtl_search.training.network.building import make_network
from mtl_search.training.network.forward import Forward
from mtl_search.training.network.loss_modules import modules_of
from mtl_search.training.prepared import PreparedProblem
from mtl_search.training.seeding import CPU

META = torch.device("meta")
_READS = "reads a value from the device"
_COPIES = "copies to the device without non_blocking=True"
_SIZES = "makes a tensor whose size depends on values, as indexing by a mask does"
_CHECKED_ON_THE_CPU = ("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv")


class Wait(BaseException):
    """The first wait. It is no `Exception`, so that the watched code does not catch it."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.stack = traceback.extract_stack()


@contextmanager
def raising_at_waits() -> Iterator[None]:
    """Raises `Wait` where a GPU in the place of `meta` would make Python wait for it."""
    with _Constructors(), _Operations():  # type: ignore[no-untyped-call]
        yield


class _Operations(TorchDispatchMode):  # type: ignore[no-untyped-call]
    def __torch_dispatch__(
        self, operation: Any, types: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        if cause := _cause(operation, arguments, keywords or {}):
            raise Wait(cause)
        return operation(*arguments, **keywords or {})


class _Constructors(TorchFunctionMode):
    """These copy Python's numbers to a GPU, but on `meta` they come to no operation."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        made = function(*arguments, **keywords or {})
        is_constructor = function in (torch.tensor, torch.as_tensor, Tensor.new_tensor)
        if is_constructor and made.is_meta and arguments and not isinstance(arguments[-1], Tensor):
            raise Wait("makes a tensor on the device from Python's numbers")
        return made


def _cause(operation: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> str | None:
    name, given = operation.overloadpacket.__name__, list(tensors([arguments, keywords]))
    if name == "_to_copy":
        return _of_copy(given[0], keywords.get("device") or given[0].device, keywords.get("non_blocking"))
    if name == "copy_":
        return _of_copy(given[-1], given[0].device, any(each is True for each in arguments[2:]))
    if not any(each.is_meta for each in given):
        return None
    if torch.Tag.data_dependent_output in operation.tags or name in _CHECKED_ON_THE_CPU:
        return _READS
    if name in ("index", "index_put", "index_put_"):
        fills = name != "index" and given[-1].is_cpu and not given[-1].ndim  # which is `masked_fill`
        if not fills and any(each.dtype == torch.bool for each in tensors(arguments[1])):
            return _SIZES
    elif torch.Tag.dynamic_output_shape in operation.tags and keywords.get("output_size") is None:
        return _SIZES
    return "uses a tensor that is on the CPU" if any(each.is_cpu and each.ndim for each in given) else None


def _of_copy(source: Tensor, target: torch.device, non_blocking: bool | None) -> str | None:
    if source.is_meta:
        return _READS if target.type == "cpu" else None
    return _COPIES if target.type == "meta" and not non_blocking else None


def first_wait(prepared: PreparedProblem) -> DeviceWait | None:
    """The first line of a training step's own code that waits. None also where `meta` cannot run it."""
    part = prepared.splits.training_pair(list(prepared.problem.tasks), prepared.device, augmented=False)
    return in_a_fork(partial(_first_wait, prepared, to_device(part, CPU)))


def _first_wait(prepared: PreparedProblem, part: Part) -> DeviceWait | None:
    problem, tasks = prepared.problem, list(prepared.problem.tasks)
    network = make_network(problem, tasks).train()
    for module in (network, *modules_of(problem, tasks).values()):
        module.to_empty(device=META)
    forward = Forward(problem, network, META, replace(prepared.traits, mixed_precision=False))

    def step() -> None:
        batch = to_device((part.inputs, part.targets), META)
        inputs, targets = batch if problem.augment is None else problem.augment(batch)
        list(forward.losses(Part(inputs, targets, part.sizes), tasks))

    with suppress(Exception):
        step()  # what is made or moved once, at the first step, is no fault
    try:
        with raising_at_waits():
            step()
    except Wait as wait:
        return DeviceWait(line_of(traceback.extract_tb(wait.__traceback__)), str(wait))
    return None
