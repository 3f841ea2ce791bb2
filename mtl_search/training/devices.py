"""What the trainer does differently on each kind of device."""

import torch

from mtl_search.core.errors import InputError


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
    raise InputError(f"problem.mixed_precision needs bfloat16, which {lacking} lacks. Set it to false.")
