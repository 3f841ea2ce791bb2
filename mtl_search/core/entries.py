"""Imports what a study names as `file.py:Name` or `package.module:Name`."""

import ast
import importlib
import importlib.util
import sys
import traceback
import warnings
from collections.abc import Iterator
from functools import cache, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from mtl_search.core.errors import InputError


def entry_file(entry: str) -> Path | None:
    """The file that an entry names, or None where it names a module."""
    place = entry.rpartition(":")[0]
    return Path(place) if place.endswith(".py") else None


def import_entry(entry: str, field: str) -> Any:
    """The class or function. `field` begins each error."""
    place, _, name = entry.rpartition(":")
    try:
        found = reduce(getattr, name.split("."), entry_module(entry, field))
    except AttributeError as error:
        if error.name not in name.split("."):
            raise
        raise InputError(f"{field}: {place} has no `{name}`. Correct the name after the colon.") from None
    if not callable(found):
        raise InputError(f"{field}: `{name}` in {place} is not a class or a function")
    return found


def entry_module(entry: str, field: str) -> ModuleType:
    place, file = entry.rpartition(":")[0], entry_file(entry)
    try:
        return importlib.import_module(place) if file is None else _import_file(file.absolute())
    except ImportError as error:
        fix = " Install it, or correct the name." if isinstance(error, ModuleNotFoundError) else ""
        raise InputError(f"{field}: cannot import {place}: {error}.{fix}") from None
    except SyntaxError as error:
        raise InputError(f"{field}: {''.join(traceback.format_exception_only(error)).strip()}") from None


def package_root(file: Path) -> Path:
    """The folder above the package that `file` lies in, or its own folder if it lies in none."""
    dots = max((len(name) for name in imported_names(file.read_bytes()) if name.startswith(".")), default=0)
    for depth, folder in enumerate(file.parents):
        is_package = depth < dots or (folder / "__init__.py").is_file()
        if not is_package or not folder.name.isidentifier():
            break
    return folder


def imported_names(source: bytes) -> Iterator[str]:
    """The first part of each name that the code imports; for a relative import, its dots."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError):
        # Importing the file says what is wrong with it.
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=names):
                yield from (each.name.partition(".")[0] for each in names)
            case ast.ImportFrom(module=module, level=level):
                yield "." * level or str(module).partition(".")[0]
            case ast.Call(
                func=ast.Name(id="import_module") | ast.Attribute(attr="import_module"),
                args=[ast.Constant(str(module)) | ast.JoinedStr([ast.Constant(str(module)), *_]), *_],
            ):
                yield module.partition(".")[0]


@cache
def _import_file(file: Path) -> ModuleType:
    if not file.is_file():
        raise InputError(f"{file} does not exist on this worker's machine")
    root = package_root(file)
    parts = file.relative_to(root).with_suffix("").parts
    uses_package = any(name.startswith(".") or name == parts[0] for name in imported_names(file.read_bytes()))
    if len(parts) > 1 and uses_package:
        sys.path[:] = [str(root), *sys.path, str(file.parent)]
        return importlib.import_module(".".join(parts))
    sys.path[:] = [str(file.parent), *sys.path, str(root)]
    earlier = sys.modules.get(file.stem)
    if earlier is not None and getattr(earlier, "__file__", None) == str(file):
        return earlier
    # Under its own name where that is free, so that its classes can be pickled for DataLoader workers.
    name = (
        file.stem if file.stem.isidentifier() and earlier is None else f"mtl_search_user_{len(sys.modules)}"
    )
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # From source: a cached .pyc misses an edit that keeps the file's size within the same second.
    exec(compile(file.read_bytes(), str(file), "exec", dont_inherit=True), vars(module))
    return module
