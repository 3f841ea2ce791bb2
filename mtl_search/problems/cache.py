"""Data that is decoded once into files which all workers map into memory."""

import hashlib
import json
import os
import shutil
import socket
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from filelock import FileLock
from numpy.typing import NDArray
from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress

from mtl_search.core.digest import json_digest
from mtl_search.core.errors import InputError, StorageError

Array = NDArray[Any]
Chunk = Mapping[str, Array]
"""Some samples: arrays by name, all with the samples along the first axis."""

_FORMAT = 1
"""Raise this when any data set is decoded differently, so that older caches are rebuilt."""
_MANIFEST = "manifest.json"
_BUILDER = "built-by"
_ABANDONED_SECONDS = 86400


@dataclass(frozen=True)
class Decoded:
    """Read-only arrays by name, and a digest of their content."""

    arrays: Mapping[str, Array]
    digest: str

    def fingerprint(self, *splits: Array | None) -> str:
        """A digest of the content together with the rows that each split takes from it."""
        return json_digest([self.digest, *(None if rows is None else rows.tolist() for rows in splits)])


def cache_folder() -> Path:
    if chosen := os.environ.get("MTL_SEARCH_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mtl-search"


def decode_once(
    name: str,
    *,
    root: Path,
    options: Mapping[str, Any],
    sources: Sequence[Path],
    decode: Callable[[], tuple[int, Iterable[Chunk]]],
) -> Decoded:
    """The cached arrays of the data in `root`, built first if `sources` have changed.

    `decode` returns the number of samples and their chunks. `options` is all else that they depend on.
    """
    home = cache_folder() / f"{name}-{json_digest([str(root.resolve()), options])[:16]}"
    folder = home / _stamp(sources)
    try:
        home.parent.mkdir(parents=True, exist_ok=True)
        # The lock only saves work. Where it does not cross nodes, each builds a copy and the first to finish is kept.
        with FileLock(home.with_suffix(".lock")):
            if folder.exists():
                if (decoded := _open(folder)) is not None:
                    return decoded
                _discard(folder)
            _remove_outdated(folder)
            _build(folder, f"Decoding {root.name}", *decode())
            return _map(folder)
    except OSError as error:
        raise StorageError(
            f"{home.parent}: the decoded copy of {root} cannot be written here ({error.strerror or error}). "
            "Free some space, or set MTL_SEARCH_CACHE to a folder that can be written."
        ) from error


def _stamp(sources: Sequence[Path]) -> str:
    digest = hashlib.sha256(str(_FORMAT).encode())
    for path in sources:
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Restore the file.") from None
        # The change time also catches a replacement that keeps the size and the modification time.
        digest.update(f"{path.name!a} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}\n".encode())
    return digest.hexdigest()[:16]


def _remove_outdated(folder: Path) -> None:
    for each in folder.parent.glob("*"):
        with suppress(FileNotFoundError):
            if each != folder and (_is_abandoned(each) if each.suffix == ".partial" else _is_our_own(each)):
                shutil.rmtree(each, ignore_errors=True)


def _is_our_own(copy: Path) -> bool:
    """Nodes that share the cache may each have their own data at one path, and be reading their copy of it."""
    return not (copy / _BUILDER).is_file() or (copy / _BUILDER).read_text() == socket.gethostname()


def _is_abandoned(partial: Path) -> bool:
    host, _, rest = partial.name.partition("-")
    if host == _this_host():
        return not psutil.pid_exists(int(rest.partition("-")[0]))
    written = max(each.stat().st_mtime for each in (partial, *partial.iterdir()))
    return time.time() - written > _ABANDONED_SECONDS


def _new_partial(folder: Path) -> Path:
    return folder.with_name(f"{_this_host()}-{os.getpid()}-{uuid.uuid4().hex[:8]}.partial")


def _this_host() -> str:
    return json_digest(socket.gethostname())[:8]


def _discard(folder: Path) -> None:
    """In one step, so that nobody finds half of it."""
    with suppress(FileNotFoundError):
        shutil.rmtree(folder.rename(_new_partial(folder)), ignore_errors=True)


def _open(folder: Path) -> Decoded | None:
    try:
        return _map(folder)
    except (FileNotFoundError, ValueError, KeyError):  # Absent, or cut short by a clean-up.
        return None


def _map(folder: Path) -> Decoded:
    manifest = json.loads((folder / _MANIFEST).read_text())
    arrays = {
        name: np.asarray(np.memmap(folder / f"{name}.bin", each["dtype"], "r", shape=tuple(each["shape"])))
        for name, each in manifest["arrays"].items()
    }
    return Decoded(arrays, manifest["digest"])


def _build(folder: Path, title: str, count: int, chunks: Iterable[Chunk]) -> None:
    partial = _new_partial(folder)
    partial.mkdir(parents=True, exist_ok=True)
    try:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
            bar = progress.add_task(escape(title), total=count)
            _write(partial, chunks, lambda samples: progress.advance(bar, samples))
        (partial / _BUILDER).write_text(socket.gethostname())
        try:
            partial.rename(folder)
        except OSError:
            if _open(folder) is None:
                raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _write(folder: Path, chunks: Iterable[Chunk], advance: Callable[[int], None]) -> None:
    # Plain writes, because a full disk kills a process that writes through a memory map.
    layout: dict[str, dict[str, Any]] = {}
    content = hashlib.sha256()
    with ExitStack() as stack:
        files = {}
        for chunk in chunks:
            for name, array in chunk.items():
                if name not in files:
                    files[name] = stack.enter_context((folder / f"{name}.bin").open("wb"))
                    layout[name] = {"dtype": array.dtype.str, "shape": [0, *array.shape[1:]]}
                data = array.tobytes()
                files[name].write(data)
                content.update(data)
                layout[name]["shape"][0] += len(array)
            advance(len(array))
        for file in files.values():
            file.flush()
            os.fsync(file.fileno())
    manifest = {"arrays": layout, "digest": json_digest([layout, content.hexdigest()])}
    (folder / _MANIFEST).write_text(json.dumps(manifest))
