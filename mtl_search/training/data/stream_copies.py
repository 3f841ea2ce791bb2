"""Copies of a stream, so that no run moves the position or the generator that the next one starts from."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from mtl_search.training.nested import members

_LARGE_BYTES = 2**26
_LONG_LIST = 1000
_DEPTH = 4


def fresh_copy(stream: Any) -> Any:
    """A deep copy that shares large arrays and the items of long lists, and whatever cannot be copied."""
    try:
        return _deep_copy(stream)
    except Exception:  # it holds an open file, a lock or the like
        partial = copy.copy(stream)
        for name, value in getattr(stream, "__dict__", {}).items():
            with suppress(Exception):
                vars(partial)[name] = _deep_copy(value)
        return partial


def _deep_copy(value: Any) -> Any:
    memo: dict[int, Any] = {}
    _share_large_parts(value, memo, _DEPTH)
    return copy.deepcopy(value, memo)


def _share_large_parts(value: Any, memo: dict[int, Any], depth: int) -> None:
    if isinstance(value, Tensor | np.ndarray):
        if isinstance(value, np.memmap) or np.prod(value.shape) * value.itemsize > _LARGE_BYTES:
            memo[id(value)] = value
    elif isinstance(value, list | dict | tuple) and len(value) > _LONG_LIST:
        memo[id(value)] = copy.copy(value)
    elif depth:
        for part in members(value):
            _share_large_parts(part, memo, depth - 1)
