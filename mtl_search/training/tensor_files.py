"""Reading and writing a checkpoint's files."""

import copy
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mtl_search.training.nested import tensors


def portable_state(module: nn.Module) -> dict[str, Any]:
    """The module's state dict, as contiguous tensors on the CPU."""
    state = module.state_dict()
    for name, value in state.items():
        if isinstance(value, Tensor) and value.layout == torch.strided:
            state[name] = value.cpu().contiguous()
    return state


def copied_to_cpu(state: Any) -> Any:
    """A copy that further training leaves alone, and that takes none of a card's memory."""
    on_cpu = {id(each): each.detach().to("cpu", copy=True) for each in tensors(state)}
    return copy.deepcopy(state, memo=on_cpu)


def write_tensors(path: Path, content: Mapping[str, Any]) -> None:
    # Through memory, because torch turns a full disk's OSError into a RuntimeError.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    path.write_bytes(buffer.getbuffer())


def read_tensors(path: Path) -> dict[str, Any]:
    content: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    return content


def without_numpy(value: Any) -> Any:
    """Code written with NumPy leaves its scalars in a state, and `weights_only` refuses those."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: without_numpy(part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(without_numpy(part) for part in value)
    return value
