"""Digests of a data set's items, whatever they are made of."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from mtl_search.training.nested import members, raw_bytes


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
