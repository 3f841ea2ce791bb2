"""What a user's method holds outside its state dict, in a form that can be compared."""

import pickle
from collections import deque
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from mtl_search.weighting.adapters import is_from

_DEPTH = 6
_OF_BASE_CLASSES = {*vars(nn.Module()), "task_weights", "_awaits_second_pass"}


def plain_attributes(method: nn.Module) -> dict[str, object]:
    """The attributes of the user's own modules within `method`, by their dotted names."""
    found = {}
    waiting = [("", method)]
    for prefix, module in waiting:
        is_users = not is_from(type(module), "mtl_search") and not is_from(type(module), "torchjd")
        waiting += [
            (f"{prefix}{name}." if is_users else prefix, part) for name, part in module.named_children()
        ]
        if is_users:
            unsaved = {name: module._buffers[name] for name in module._non_persistent_buffers_set}
            for name, value in (vars(module) | unsaved).items():
                if name not in _OF_BASE_CLASSES:
                    found[prefix + name] = _comparable(value, _DEPTH)
    return found


def _comparable(value: object, depth: int) -> object:
    if not depth or isinstance(value, RemovableHandle | type):
        return None
    match value:
        case Tensor() | np.ndarray() | np.generic():
            return repr(value.tolist())  # as text, in which NaN equals itself
        case None | int() | float() | str() | bytes():
            return repr(value)
        case torch.Generator():
            return value.get_state().tolist()
        case nn.Module() | torch.optim.Optimizer():
            return _comparable(value.state_dict(), depth - 1)
        case Mapping():
            return [_comparable(each, depth - 1) for each in value.values()]
        case list() | tuple() | deque():
            return [_comparable(each, depth - 1) for each in value]
    if getattr(value, "__dict__", None) and not hasattr(value, "getstate"):
        return _comparable(vars(value), depth - 1)
    with suppress(Exception):  # NumPy's and Python's generators, iterators and sets show their state this way
        return pickle.dumps(value)
    return None
