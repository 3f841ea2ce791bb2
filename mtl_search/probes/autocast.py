"""Finds what CUDA's autocast would refuse. Its rules differ from the CPU's, and fake tensors obey them with no GPU."""

import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch.nn.functional import binary_cross_entropy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from mtl_search.core.errors import InputError
from mtl_search.probes.aside import in_a_fork, line_of
from mtl_search.training.data.items import Part
from mtl_search.training.nested import map_tensors, tensors, to_device
from mtl_search.training.network.forward import Forward
from mtl_search.training.network.loss_modules import modules_of
from mtl_search.training.prepared import PreparedProblem
from mtl_search.training.seeding import CPU

CUDA = torch.device("cuda:0")
_BANNED = "binary_cross_entropy is unsafe to autocast"
# Any other error may only mean that fake tensors cannot run the network.
_OF_TYPES = re.compile(
    r"(?!.*(device|FakeTensor)).*(expected.*(dtype|scalar type)|same dtype)", re.IGNORECASE
)
_WRITES = ("index_put_", "index_add", "index_add_", "index_copy_")


def refuse_cuda_autocast(prepared: PreparedProblem) -> None:
    """On a GPU the dry run has met the rules itself."""
    if prepared.device == CPU:
        part = prepared.splits.training_pair(list(prepared.problem.tasks), CPU)
        if fault := in_a_fork(partial(_fault, prepared, part)):
            raise InputError(fault)


def _fault(prepared: PreparedProblem, part: Part) -> str | None:
    is_mixed, tasks = prepared.traits.mixed_precision, list(prepared.problem.tasks)
    forward = Forward(prepared.problem, prepared.network(tasks, 0).train(), CPU, prepared.traits)
    try:
        with _as_if_with_cuda(), torch.autocast("cuda", enabled=is_mixed), _Ban(is_mixed) as ban:
            list(forward.losses(part.copy(), tasks))
        if ban.saw_autocast:
            run_on_fake_tensors(prepared, part, CUDA)
    except RuntimeError as error:
        if "unsafe to autocast" in str(error):
            cause, fix = _BANNED, "Give binary_cross_entropy_with_logits the values before the sigmoid"
        elif _OF_TYPES.match(str(error)) and not _fails_alike_on_a_fake_cpu(prepared, part):
            cause, fix = str(error).splitlines()[0].rstrip("."), "Cast one tensor to the other's dtype there"
        else:
            return None
        line = line_of(traceback.extract_tb(error.__traceback__))
        other = ", or set problem.mixed_precision to false" if is_mixed else ""
        return f"{line} would crash every run on a GPU, under CUDA's autocast: {cause}. {fix}{other}."
    return None


def _fails_alike_on_a_fake_cpu(prepared: PreparedProblem, part: Part) -> bool:
    """The real CPU has passed, so fake tensors are then stricter than real ones."""
    try:
        run_on_fake_tensors(prepared, part, CPU)
    except Exception as error:
        return _OF_TYPES.match(str(error)) is not None
    return False


def run_on_fake_tensors(prepared: PreparedProblem, part: Part, device: torch.device) -> None:
    """The losses, and then the outputs of an evaluation. Losses that are modules are left with fake parameters."""
    # These take seconds to import.
    from torch._subclasses.fake_tensor import FakeTensorMode
    from torch.fx.experimental.symbolic_shapes import ShapeEnv

    problem, tasks = prepared.problem, list(prepared.problem.tasks)
    network = prepared.network(tasks, 0)
    mode = FakeTensorMode(allow_non_fake_inputs=True, shape_env=ShapeEnv(), static_shapes=True)
    with _as_if_with_cuda(), mode, _TypedWrites():  # type: ignore[no-untyped-call]
        for module in (network, *modules_of(problem, tasks).values()):
            module.to_empty(device=device)
        part = to_device(map_tensors(mode.from_tensor, part), device)
        forward = Forward(problem, network.train(), device, prepared.traits)
        list(forward.losses(part.copy(), tasks))
        network.eval()
        forward.outputs(part.inputs)


@contextmanager
def _as_if_with_cuda() -> Iterator[None]:
    """Without a card `torch.autocast` turns itself off, and neither pinning nor cuDNN can start."""
    with (
        patch("torch.cuda.amp.common.amp_definitely_not_available", return_value=False),
        patch("torch.cuda.is_bf16_supported", return_value=True),
        patch("mtl_search.weighting.transfer.pinned", lambda tensor, device: tensor),
        torch.backends.cudnn.flags(enabled=False),
    ):
        yield


class _Ban(TorchFunctionMode):
    """CUDA's one ban, on real tensors. Fake ones would not get to it past a branch on a value."""

    def __init__(self, is_mixed: bool) -> None:
        super().__init__()
        self._is_mixed = is_mixed
        self.saw_autocast = False

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        on_cpu, on_cuda = torch.is_autocast_enabled("cpu"), torch.is_autocast_enabled("cuda")
        self.saw_autocast |= on_cpu or on_cuda
        # Code may turn autocast off for "cuda", or for its tensors' device.
        if function is binary_cross_entropy and on_cuda and (on_cpu or not self._is_mixed):
            raise RuntimeError(_BANNED)
        return function(*arguments, **keywords or {})


class _TypedWrites(TorchDispatchMode):  # type: ignore[no-untyped-call]
    """Real kernels write values only into a tensor of their own type. Fake ones do not check that."""

    def __torch_dispatch__(
        self, operation: Any, types: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        if operation.overloadpacket.__name__ in _WRITES:
            target, *_, values = tensors(arguments)
            if values.ndim and values.dtype != target.dtype:
                raise RuntimeError(f"expected values of dtype {target.dtype}, found {values.dtype}")
        return operation(*arguments, **keywords or {})
