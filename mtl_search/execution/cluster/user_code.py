"""Carries the user's entry file, and the neighbours that it imports, to workers."""

import ast
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from mtl_search.core.errors import InputError
from mtl_search.core.trainer import ProblemSource


@dataclass(frozen=True)
class UserCode:
    """A problem with its Python files, by their paths below `root`, as they were when the driver started."""

    source: ProblemSource
    root: Path
    files: Mapping[str, bytes]

    def install(self, copy: Path) -> ProblemSource:
        """The problem as this machine can load it: in place if it has the same files, or else from `copy`."""
        if all(_holds(self.root / name, content) for name, content in self.files.items()):
            return self.source
        for name, content in self.files.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(content)
        _link_the_rest(self.root, copy)
        place, _, name = self.source.entry.rpartition(":")
        if not place.endswith(".py"):
            return replace(self.source, folder=str(copy))
        folder = self.source.folder if os.access(self.source.folder, os.X_OK) else str(copy)
        return replace(self.source, entry=f"{copy / Path(place).name}:{name}", folder=folder)


def gather(source: ProblemSource) -> UserCode:
    """Imports are read, not run: the driver may have neither the data nor the time for them."""
    place = source.entry.rpartition(":")[0]
    if place.endswith(".py"):
        root, due = Path(place).parent, [Path(place)]
    else:
        root = Path(source.folder)
        due = list(_files_of(place.partition(".")[0], root))
    files: dict[str, bytes] = {}
    seen: set[str] = set()
    while due:
        file = due.pop()
        try:
            content = files[file.relative_to(root).as_posix()] = file.read_bytes()
        except OSError as error:
            raise InputError(f"{file} cannot be read to send it to the workers: {error.strerror}") from None
        for name in set(_imported_names(content)) - seen:
            seen.add(name)
            due += _files_of(name, root)
    return UserCode(source, root, files)


def _files_of(name: str, root: Path) -> Iterator[Path]:
    """A top-level module, or all of a package."""
    if name == "mtl_search" or not name.isidentifier():
        return
    if (root / f"{name}.py").is_file():
        yield root / f"{name}.py"
    yield from (file for file in (root / name).rglob("[!.]*.py") if file.is_file())


def _imported_names(content: bytes) -> Iterator[str]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(content)
    except (SyntaxError, ValueError):
        # The worker says what is wrong with the file, if it is imported at all.
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=names):
                yield from (each.name.partition(".")[0] for each in names)
            case ast.ImportFrom(module=str(module), level=0):
                yield module.partition(".")[0]
            case ast.Call(
                func=ast.Name(id="import_module") | ast.Attribute(attr="import_module"),
                args=[ast.Constant(str(module)) | ast.JoinedStr([ast.Constant(str(module)), *_]), *_],
            ):
                yield module.partition(".")[0]


def _holds(file: Path, content: bytes) -> bool:
    try:
        return file.read_bytes() == content
    except OSError:
        return False


def _link_the_rest(original: Path, copy: Path) -> None:
    """Code finds its data through `__file__`, which now lies in the copy."""
    for path in original.glob("*") if os.access(original, os.R_OK) else ():
        twin = copy / path.name
        if twin.is_dir():
            _link_the_rest(path, twin)
        elif not twin.exists() and path.name != "__pycache__":
            twin.symlink_to(path)
