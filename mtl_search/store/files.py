"""Writes that survive a kill or a power cut, and the errors of a full disk."""

import errno
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mtl_search.core.errors import StorageError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SQLITE_NO_ROOM = ("database or disk is full", "disk I/O error")
_NEARLY_FULL_BYTES = 256 * 1024
_NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "lustre", "gpfs", "beegfs", "ceph", "panfs", "wekafs", "afs")
_HOST_FILE_SYSTEMS = ("fuse.", "9p", "virtiofs", "vboxsf")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some file systems cannot sync a folder.
        if error.errno != errno.EINVAL:
            raise
    finally:
        os.close(descriptor)


def write_atomically(path: Path, text: str) -> None:
    partial = path.with_name(path.name + ".partial")
    partial.write_text(text, encoding="utf-8")
    sync(partial)
    partial.replace(path)
    sync(path.parent)


def is_local_disk(folder: Path) -> bool:
    """SQLite's WAL mode shares memory through a file, which only works on one host."""
    import psutil

    resolved = folder.resolve()
    mounts = [each for each in psutil.disk_partitions(all=True) if resolved.is_relative_to(each.mountpoint)]
    if not mounts:
        return True
    nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint))
    return not nearest.fstype.startswith(_NETWORK_FILE_SYSTEMS + _HOST_FILE_SYSTEMS)


def is_disk_full(error: BaseException, folder: Path) -> bool:
    """Libraries hide the cause in other errors, so this also looks at the disk."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, OSError) and cause.errno in _NO_ROOM:
            return True
        if isinstance(cause, sqlite3.Error) and str(cause) in _SQLITE_NO_ROOM:
            return True
        cause = cause.__cause__ or cause.__context__
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    return shutil.disk_usage(existing).free < _NEARLY_FULL_BYTES


def disk_full(folder: Path, detail: object) -> StorageError:
    return StorageError(
        f"the disk is full or cannot be written at {folder} ({detail}). Nothing is lost: free some space and resume."
    )


@contextmanager
def explaining_a_full_disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        if is_disk_full(error, folder):
            raise disk_full(folder, error) from None
        raise
