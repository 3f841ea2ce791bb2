"""The file in which `tune` keeps a function for the workers: a line of JSON, and then two pickles."""

import json
import linecache
import os
import pickle
import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from mtl_search.core.errors import InputError

FILE = "function.pkl"
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


@dataclass(frozen=True, kw_only=True)
class Header:
    """What can be known of the function without loading it."""

    python: str
    name: str
    digests: dict[str, str]
    """Of the function and of each variable that it uses, by name."""
    path: list[str]
    """The user's part of `sys.path`. An entry may be relative to the study's folder."""
    imports: list[str]
    """The top-level modules that it may need."""

    def folders(self, study_folder: Path) -> list[Path]:
        found = (Path(os.path.normpath(study_folder / each)) for each in self.path)
        return list(dict.fromkeys(filter(os.path.isdir, found)))


def read_header(file: Path) -> Header:
    try:
        with file.open("rb") as stream:
            return Header(**json.loads(stream.readline()))
    except (OSError, ValueError, TypeError) as error:
        raise _damaged(file, error) from None


def load(file: Path) -> ModuleType:
    """A module that holds the function under its name. The current folder is the study's."""
    header = read_header(file)
    if header.python != PYTHON:
        raise InputError(
            f"{file} was written by Python {header.python}, and this is {PYTHON}. Use that version, or call "
            "`mtl_search.tune` again from this one."
        )
    sys.path[:0] = map(str, header.folders(Path.cwd()))
    with file.open("rb") as stream:
        stream.readline()
        unpickler = pickle.Unpickler(stream)
        try:
            function, (sources, classes) = unpickler.load(), unpickler.load()
        except (EOFError, pickle.UnpicklingError) as error:
            raise _damaged(file, error) from None
    # Tracebacks and warnings quote lines of cells, and of scripts as they were.
    for name, lines in sources.items():
        linecache.cache[name] = (0, None, lines, name)
    # A checkpoint finds the class of an object by its name.
    for each in classes:
        setattr(sys.modules["__main__"], each.__name__, each)
    module = ModuleType(file.stem)
    vars(module).update({"__file__": str(file), header.name: function})
    return module


def _damaged(file: Path, error: Exception) -> InputError:
    return InputError(f"{file} cannot be read ({error}). Call `mtl_search.tune` again, which writes it anew.")
