"""Imports what a study names as `file.py:Name` or `package.module:Name`, or a function that `tune` has pickled."""

import ast
import importlib
import importlib.util
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from functools import cache, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from mtl_search.core import pickled
from mtl_search.core.errors import InputError


def entry_file(entry: str) -> Path | None:
    """The file that an entry names, or None where it names a module."""
    place = entry.rpartition(":")[0]
    return Path(place) if place.endswith((".py", f"/{pickled.FILE}")) else None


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
    if file.name == pickled.FILE:
        return file.parent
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


def source_files(entry: str, folder: Path) -> dict[Path, bytes]:
    """The entry's file and the neighbours that it imports, for a study in `folder`. Imports are read, not run."""
    if (file := entry_file(os.path.normpath(entry))) is None:
        places, pending = {folder}, list(_files_of(entry.rpartition(":")[0].partition(".")[0], folder))
    elif file.name == pickled.FILE:
        places, pending = {folder, *pickled.read_header(file).folders(folder)}, [file]
    else:
        root = package_root(file)
        places, pending = {folder, file.parent, root}, [file]
        pending += _files_of(file.relative_to(root).parts[0], root) if root != file.parent else ()
    files: dict[Path, bytes] = {}
    seen: set[str] = set()
    while pending:
        file = pending.pop()
        files[file] = file.read_bytes()
        names = (
            pickled.read_header(file).imports if file.name == pickled.FILE else imported_names(files[file])
        )
        for name in set(names) - seen:
            seen.add(name)
            pending += (each for place in places for each in _files_of(name, place))
    return files


def _files_of(name: str, root: Path) -> Iterator[Path]:
    """A top-level module, or all of a package."""
    if name == "mtl_search" or not name.isidentifier():
        return
    if (root / f"{name}.py").is_file():
        yield root / f"{name}.py"
    yield from (file for file in (root / name).rglob("[!.]*.py") if file.is_file())


@cache
def _import_file(file: Path) -> ModuleType:
    if not file.is_file():
        raise InputError(f"{file} does not exist on this worker's machine")
    if file.name == pickled.FILE:
        return pickled.load(file)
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
    is_free = file.stem.isidentifier() and earlier is None
    name = file.stem if is_free else f"mtl_search_user_{len(sys.modules)}"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # From source: a cached .pyc misses an edit that keeps the file's size within the same second.
    exec(compile(file.read_bytes(), str(file), "exec", dont_inherit=True), vars(module))
    return module
