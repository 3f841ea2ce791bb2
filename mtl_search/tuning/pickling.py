"""Writes a function, with all that it uses, into the file that `core.pickled` reads."""

import inspect
import json
import linecache
import marshal
import os
import site
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import IO, Any

import cloudpickle

from mtl_search.core import pickled
from mtl_search.core.entries import imported_names
from mtl_search.core.errors import InputError
from mtl_search.tuning.contents import CACHED, Contents, is_importable


def write_function(function: Callable[..., object], name: str, file: Path) -> None:
    with _running_modules_by_value():
        contents = Contents(name, function)
        imports = contents.modules.union(
            *(imported_names("".join(linecache.getlines(each)).encode()) for each in contents.files)
        )
        header = pickled.Header(
            python=pickled.PYTHON,
            name=name,
            digests=contents.digests(),
            path=_own_path(),
            imports=sorted(imports),
        )
        try:
            file.parent.mkdir(parents=True)
            with file.open("wb") as stream:
                stream.write(json.dumps(vars(header)).encode() + b"\n")
                pickler = _Pickler(stream)
                pickler.dump(function)
                pickler.dump(({each: linecache.getlines(each) for each in contents.files}, contents.classes))
                stream.flush()
                os.fsync(stream.fileno())
        except Exception as error:  # An object's own `__reduce__` may raise anything.
            if isinstance(error, OSError) and error.errno:
                raise InputError(
                    f"{file} cannot be written: {error.strerror}. Choose another `out`."
                ) from None
            raise _unpicklable(name, contents, error) from None


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, stream: IO[bytes]) -> None:
        super().__init__(stream)
        self._storages: dict[object, object] = {}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            # cloudpickle drops the name of its file, which tracebacks and warnings need.
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, CACHED) and not is_importable(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if type(value).__name__ == "TypedStorage":
            # Each view of a tensor would otherwise bring its own copy of the whole.
            first = self._storages.setdefault((value._cdata, value.dtype), value)
            if first is not value:
                return next, (iter([first]),)
        return super().reducer_override(value)


def _cached(function: Callable[..., object], parameters: dict[str, Any]) -> object:
    return lru_cache(**parameters)(function)


@contextmanager
def _running_modules_by_value() -> Iterator[None]:
    """A module whose top level has called `tune` would call it again in a worker that imported it."""
    frames = (frame for frame, _ in traceback.walk_stack(None) if frame.f_code.co_name == "<module>")
    names = {
        frame.f_globals.get("__name__") for frame in frames
    } - cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in names if name in sys.modules]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _own_path() -> list[str]:
    """Each folder twice, since the project may move as a whole, or the search's folder alone."""
    installed = (str(Path(os.__file__).parent), *site.getsitepackages(), site.getusersitepackages())
    folders = [str(Path(each).absolute()) for each in sys.path if Path(each).is_dir()]
    own = [each for each in folders if not each.startswith(installed)]
    return [*map(os.path.relpath, own), *own]


def _unpicklable(name: str, contents: Contents, error: Exception) -> InputError:
    """Names the innermost variable that fails by itself."""
    culprit = ""
    variables = contents.variables[::-1]
    variables.sort(key=lambda each: inspect.isroutine(each[1]) or inspect.isclass(each[1]))
    with Path(os.devnull).open("wb") as nowhere:
        for variable, value in variables:
            try:
                _Pickler(nowhere).dump(value)
            except Exception as its_error:
                culprit, error = f"`{variable}` ({type(value).__name__})", its_error
                break
    return InputError(
        f"tune: `{name}` cannot be sent to the workers, as {culprit or 'part of it'} cannot be pickled: {error}. "
        "Make that object inside the function, or in one that it calls."
    )
