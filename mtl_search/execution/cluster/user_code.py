"""Carries the user's entry files, and the neighbours that they import, to workers."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from mtl_search.core.entries import entry_file, package_root, source_files
from mtl_search.core.errors import InputError
from mtl_search.core.trainer import ProblemSource


@dataclass(frozen=True)
class UserCode:
    """A problem with its Python files, as they were when the driver started. All lie below `root`."""

    source: ProblemSource
    root: Path
    files: Mapping[str, bytes]
    imports_from_folder: bool
    """Whether code is found through the study's folder, so that a worker must run in the copy of that folder."""

    def install(self, copy: Path) -> ProblemSource:
        """The problem as this machine can load it: in place if it has the same files, or else from `copy`."""
        if all(_holds(self.root / name, content) for name, content in self.files.items()):
            return self.source
        for name, content in self.files.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(content)
        source = self.source
        folder = copy / Path(source.folder).relative_to(self.root)
        folder.mkdir(parents=True, exist_ok=True)
        _link_the_rest(self.root, copy)

        if not self.imports_from_folder and os.access(source.folder, os.X_OK):
            folder = Path(source.folder)

        def copied(entry: str) -> str:
            if entry_file(entry) is None:
                return entry
            return str(copy / Path(os.path.normpath(entry)).relative_to(self.root))

        methods = (
            replace(run, method_class=run.method_class and copied(run.method_class)) for run in source.methods
        )
        return replace(source, entry=copied(source.entry), folder=str(folder), methods=tuple(methods))


def gather(source: ProblemSource) -> UserCode:
    folder = Path(os.path.normpath(source.folder))
    files: dict[Path, bytes] = {}
    entries = source.entries()
    for entry in entries:
        try:
            files |= source_files(entry, folder)
        except OSError as error:
            raise InputError(
                f"{error.filename} cannot be read to send it to the workers: {error.strerror}"
            ) from None
    root = Path(os.path.commonpath([folder, *(package_root(file) for file in files)]))
    by_name = {file.relative_to(root).as_posix(): content for file, content in files.items()}
    roots = [package_root(file) for entry in entries if (file := entry_file(os.path.normpath(entry)))]
    all_in_packages = all(any(map(file.is_relative_to, roots)) for file in files)
    imports_from_folder = source.command is not None or not all_in_packages
    return UserCode(replace(source, folder=str(folder)), root, by_name, imports_from_folder)


def _holds(file: Path, content: bytes) -> bool:
    try:
        return file.read_bytes() == content
    except OSError:
        return False


def _link_the_rest(original: Path, copy: Path) -> None:
    """Code finds its data through `__file__`, which now lies in the copy."""
    for path in original.glob("*") if os.access(original, os.R_OK) else ():
        link = copy / path.name
        if link.is_dir():
            _link_the_rest(path, link)
        elif not link.exists() and path.name != "__pycache__":
            link.symlink_to(path)
