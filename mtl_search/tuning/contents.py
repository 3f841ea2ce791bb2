"""Finds what a function takes along when it is pickled, and digests that alike in every interpreter.

A pickle's own bytes would not do: they hold line numbers, a cell's name, random ids and the order of sets.
"""

import dis
import hashlib
import inspect
import math
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from enum import Enum
from functools import cache, partial
from logging import Logger
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

CACHED = type(cache(len))
_PLAIN = (str, bytes, int, float, complex, range, PurePath, Enum, np.generic, type(None))
_MOST_ITEMS = 1000
_MOST_NUMBERS = 100_000
_DEEPEST = 100


def is_importable(value: Any) -> bool:
    """Whether a function or a class is pickled as its name alone."""
    module = str(getattr(value, "__module__", ""))
    by_value = ("__main__", *cloudpickle.list_registry_pickle_by_value())
    if any(f"{module}.".startswith(f"{each}.") for each in by_value):
        return False
    found = sys.modules.get(module)
    for part in getattr(value, "__qualname__", "<unnamed>").split("."):
        found = getattr(found, part, None)
    return found is value


class Contents:
    def __init__(self, name: str, function: object) -> None:
        self.variables: list[tuple[str, object]] = []
        self.classes: list[type] = []
        """Those at the top level of the script or the notebook."""
        self.files: set[str] = set()
        """Of the code that no worker can import."""
        self.modules: set[str] = set()
        self._hashes: defaultdict[str, Any] = defaultdict(hashlib.sha256)
        self._seen: dict[int, object] = {}
        self._visit(name, function, 0)

    def digests(self) -> dict[str, str]:
        return {name: each.hexdigest()[:16] for name, each in self._hashes.items()}

    def _visit(self, name: str, value: Any, depth: int) -> None:
        if isinstance(value, _PLAIN):
            self._hashes[name].update(f"{value!r},".encode(errors="replace"))
        elif depth < _DEEPEST and id(value) not in self._seen:
            # Whether two equal constants are one object depends on how they were compiled.
            if not isinstance(value, tuple | frozenset | CodeType):
                self._seen[id(value)] = value
            # The user's objects may raise anything when they are looked at.
            with suppress(Exception):
                for part in self._parts(value, depth + 1):
                    self._visit(name, part, depth + 1)

    def _parts(self, value: Any, depth: int) -> Iterable[object]:
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__.partition(".")[0])
            return [value.__name__]
        if (inspect.isroutine(value) or inspect.isclass(value)) and is_importable(value):
            self.modules.add(value.__module__.partition(".")[0])
            return [value.__module__, value.__qualname__]
        match value:
            case FunctionType():
                for variable, used in _variables(value):
                    self.variables.append((variable, used))
                    self._visit(variable, used, depth)
                return [value.__code__, value.__defaults__, value.__kwdefaults__]
            case CodeType():
                self.files.add(value.co_filename)
                return [value.co_code, value.co_names, value.co_varnames, value.co_consts]
            case type():
                if value.__module__ == "__main__" and value.__qualname__ == value.__name__:
                    self.classes.append(value)
                members = sorted(vars(value).items())
                return [
                    *value.__bases__,
                    *(each for each in members if callable(each[1]) or each[0][:2] != "__"),
                ]
            case partial():
                self.variables += [(f"args[{index}]", each) for index, each in enumerate(value.args)]
                self.variables += value.keywords.items()
                return [value.func, value.args, sorted(value.keywords.items())]
            case MethodType():
                return [value.__func__, value.__self__]
            case property():
                return [value.fget]
            case staticmethod() | classmethod() | CACHED():
                return [value.__wrapped__]
            case Logger():
                return [value.name]
            case set() | frozenset():
                return sorted(repr(each) for each in value if isinstance(each, _PLAIN))
            case dict():
                return [len(value), *_sample(sorted(value.items(), key=_plain_key))]
            case list() | tuple():
                return [len(value), *_sample(value)]
        if hasattr(type(value), "__array__"):
            return _numbers(value)
        if not hasattr(value, "__dict__"):
            return [re.sub(r"0x\w+", "", repr(value))]
        # Private members are mostly caches, except those of a torch module.
        members = vars(value).items()
        kept = {
            k: v for k, v in members if k in ("_modules", "_parameters") or (k[0] != "_" and k != "training")
        }
        return [type(value), kept]


def _variables(function: FunctionType) -> Iterator[tuple[str, object]]:
    """The globals and the variables of enclosing functions that it reads."""
    for name in sorted(set(_global_names(function.__code__)) & function.__globals__.keys()):
        yield name, function.__globals__[name]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is not set yet
            yield name, cell.cell_contents


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _global_names(inner)


def _plain_key(item: tuple[object, object]) -> str:
    return repr(item[0]) if isinstance(item[0], _PLAIN) else ""


def _sample(values: Sequence[object]) -> Sequence[object]:
    return values[:: len(values) // _MOST_ITEMS + 1]


def _numbers(array: Any) -> list[object]:
    """Of a tensor, an array or a data frame: its shape, and some rows from all over it."""
    shape = tuple(array.shape)
    if shape:
        array = getattr(array, "iloc", array)[:: math.prod(shape) // _MOST_NUMBERS + 1]
    found = np.asarray(array.detach().cpu().double() if hasattr(array, "detach") else array)
    return [
        shape,
        found.ravel().tolist() if found.dtype.hasobject else hashlib.sha256(found.tobytes()).digest(),
    ]
