"""Walks the dicts, lists and objects that items, batches and outputs are made of."""

import copy
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtl_search.weighting.transfer import sent


def tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for part in members(value):
            yield from tensors(part)


def is_dense(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided and not value.is_nested


def members(value: Any) -> Iterable[Any]:
    """What a container holds, or else an object's attributes."""
    parts = value if isinstance(value, Mapping | list | tuple) else getattr(value, "__dict__", ())
    return parts.values() if isinstance(parts, Mapping) else parts


def map_tensors(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """New containers of the same types around the changed tensors."""
    return change(value) if isinstance(value, Tensor) else _map_parts(partial(map_tensors, change), value)


def to_device(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return sent(value, device)
    if not hasattr(value, "to"):
        return _map_parts(partial(to_device, device=device), value)
    moved = value.to(device)
    return value if moved is None else moved  # some move themselves, and return nothing


def _map_parts(change: Callable[[Any], Any], value: Any) -> Any:
    """A container of the same type with each part changed. Anything else stays as it is."""
    if isinstance(value, Mapping):
        return rebuilt(value, {key: change(part) for key, part in value.items()})
    if isinstance(value, list | tuple):
        parts = [change(part) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    return value


def copied(value: Any) -> Any:
    return map_tensors(lambda each: each.detach().clone().requires_grad_(each.requires_grad), value)


def raw_bytes(tensor: Tensor) -> bytes:
    if not tensor.numel() or tensor.is_nested:
        return b""
    flat = tensor.detach().to_dense().flatten()
    return torch.empty(len(flat), dtype=flat.dtype).copy_(flat).view(torch.uint8).numpy().tobytes()


def rebuilt(mapping: Mapping[Any, Any], entries: dict[Any, Any]) -> Mapping[Any, Any]:
    """A mapping of the same type, such as Hugging Face's `ModelOutput`, with these values under its keys."""
    if type(mapping) is dict or not isinstance(mapping, MutableMapping):
        return entries
    changed = copy.copy(mapping)
    for key, value in entries.items():
        changed[key] = value
    return changed


def digest_of(items: list[Any]) -> bytes:
    return hashlib.sha256(b"/".join(_content(items, depth=8))).digest()


def _content(value: Any, depth: int) -> Iterator[bytes]:
    if isinstance(value, Tensor):
        yield raw_bytes(value.cpu())
    elif isinstance(value, str | bytes | int | float | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype == object:
        yield from _content(value.tolist(), depth)
    elif hasattr(value, "tobytes"):  # an array or an image
        yield value.tobytes()
    elif depth:
        for part in members(value):
            yield from _content(part, depth - 1)
