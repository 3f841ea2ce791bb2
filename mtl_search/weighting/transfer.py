"""Moving tensors between the CPU and a device."""

import torch
from torch import Tensor


def pinned(tensor: Tensor, device: torch.device) -> Tensor:
    """In page-locked memory, from which a CUDA device copies while it computes."""
    if device.type != "cuda" or not tensor.is_cpu:
        return tensor
    if type(tensor) is not Tensor or tensor.layout != torch.strided or tensor.is_nested:
        return tensor
    with torch.cuda.device(device):
        return (tensor.contiguous() if 0 in tensor.stride() else tensor).pin_memory()


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """On the device, once all that is queued there is done. Apple's has no float64, and gets float32."""
    return (tensor.float() if device.type == "mps" and tensor.dtype == torch.float64 else tensor).to(device)


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """On the device, without waiting for it where that is safe."""
    if tensor.device == device:
        return tensor
    # A copy to `mps` that does not block can read its source after that has been freed.
    if device.type in ("cpu", "mps"):
        return moved(tensor, device)
    return pinned(tensor, device).to(device, non_blocking=True)


def with_float64(tensor: Tensor) -> Tensor:
    """On a device that has float64: its own, or else the CPU."""
    return tensor.cpu() if tensor.is_mps else tensor
