"""Settings of torch that depend on the device, or that a worker's runs would otherwise share."""

import sys

import torch

from mtl_search.core.errors import NO_BFLOAT16, UnsuitableDevice

_MOST_GRAPHS = 64
"""A run needs one for training, evaluation, a short last batch, and each task that has data of its own."""


def selected(name: str) -> torch.device:
    """The device as its tensors name it, which is with an index. A CUDA device becomes the current one."""
    device = torch.device(name)
    if device.type in ("cuda", "mps"):
        device = torch.device(device.type, device.index or 0)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


def choose_repeatable_kernels() -> None:
    """Call this before any of the user's code runs, so that its own settings win."""
    torch.backends.cudnn.benchmark = False  # it chooses by the clock, and so differently in each worker
    torch.backends.cudnn.deterministic = True


def gains_from_channels_last(device: torch.device, *, mixed_precision: bool) -> bool:
    return device.type == "cpu" or (device.type == "cuda" and mixed_precision)


def require_bfloat16(device: torch.device) -> None:
    if device.type == "cuda" and not torch.cuda.is_bf16_supported(including_emulation=False):
        lacking = torch.cuda.get_device_name(device)
    elif device.type == "mps" and not torch.backends.mps.is_macos_or_newer(14, 0):
        lacking = "macOS before version 14"
    else:
        return
    raise UnsuitableDevice(NO_BFLOAT16.format(lacking))


def start_afresh(*, compiles: bool) -> None:
    """Dynamo keeps a few graphs for each function in a process, and then runs it uncompiled."""
    # A problem may compile its network itself. Where nothing has, the import would take seconds.
    if not compiles and "torch._dynamo" not in sys.modules:
        return
    from torch._dynamo import config as dynamo
    from torch._functorch import config as functorch

    torch.compiler.reset()
    dynamo.cache_size_limit = max(dynamo.cache_size_limit, _MOST_GRAPHS)
    # A graph that gives its buffers away cannot be passed backward once for each task.
    functorch.donated_buffer = False


def begin_step() -> None:
    """CUDA graphs keep what they return until the next such call. Left to guess, they free a part's gradients."""
    if "torch._inductor.cudagraph_trees" in sys.modules:
        torch.compiler.cudagraph_mark_step_begin()  # type: ignore[no-untyped-call]
