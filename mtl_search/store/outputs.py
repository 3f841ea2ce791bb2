"""Writes a file where the user says: whole or not at all, and never over a search's own files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mtl_search.core.errors import InputError
from mtl_search.store.folder import SearchFolder
from mtl_search.store.lock import HOLDER_FILE, LOCK_FILE

_SUFFIXES = ("", "-wal", "-shm", "-journal", ".partial")


def check_output(path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not a regular file"
            raise InputError(f"{path} is {kind}. Give --output a file's name.")
        target = path.resolve()
        for parent in target.parents:
            folder = SearchFolder(parent)
            if folder.holds_a_search() and target.relative_to(parent).parts[0].lower() in _own_names(folder):
                raise InputError(f"{path} belongs to the search in {parent}. Choose another --output.")
    except (OSError, RuntimeError) as error:
        raise _unwritable(path, error) from None


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    target = path.resolve()
    partial = target.with_name(f".mtl-search-{os.getpid()}{target.suffix}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            yield stream
        partial.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _own_names(folder: SearchFolder) -> set[str]:
    paths = (folder.manifest_file, folder.record_file, folder.optuna_file, folder.checkpoints, folder.weights)
    names = (LOCK_FILE, HOLDER_FILE, *(path.name for path in paths))
    return {name + ending for name in names for ending in _SUFFIXES}


def _unwritable(path: Path, error: Exception) -> InputError:
    reason = getattr(error, "strerror", error)
    return InputError(f"{path} cannot be written: {reason}. Choose another --output.")
