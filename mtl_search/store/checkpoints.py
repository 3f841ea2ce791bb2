"""One run's checkpoint: folders that its trainer writes, and a manifest that makes them count.

The manifest is replaced atomically after the folders it names are on disk, so a kill at any moment leaves the
old checkpoint or the new one.
"""

import json
import shutil
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from mtl_search.core.records import Epoch, Tested
from mtl_search.store.files import sync, write_atomically

MANIFEST = "checkpoint.json"

_BLOCK_BYTES = 1 << 20


class DamagedCheckpoint(Exception):
    """A checkpoint's files are not those that were written."""


@dataclass
class Progress:
    """How far a run has got. `latest` and `best` name snapshots; `selector` is the scoring that chose `best`."""

    selector: str
    history: list[Epoch] = field(default_factory=list)
    latest: str | None = None
    best: str | None = None
    tested: Tested | None = None

    def snapshots(self) -> set[str]:
        return {name for name in (self.latest, self.best) if name is not None}


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._committed: dict[str, dict[str, list[int]]] = {}

    def read(self) -> Progress | None:
        """The last committed progress, with every byte of its snapshots checked."""
        if (text := read_manifest(self.folder)) is None:
            return None
        try:
            manifest = json.loads(text)
            content = manifest["content"]
            if manifest["crc32"] != _json_checksum(content):
                raise ValueError("its checksum differs")
        except (ValueError, KeyError, TypeError) as error:
            raise DamagedCheckpoint(f"{MANIFEST} is unreadable: {error}") from None
        for name, checksums in content["files"].items():
            for file, checksum in checksums.items():
                path = self.folder / name / file
                if not path.is_file() or _file_checksum(path) != checksum:
                    raise DamagedCheckpoint(f"{name}/{file} is missing or has changed")
            (self.folder / name).mkdir(exist_ok=True)
        self._committed = content["files"]
        history = [Epoch(*epoch) for epoch in content["history"]]
        tested = content["tested"] and Tested(*content["tested"])
        return Progress(content["selector"], history, content["latest"], content["best"], tested)

    def snapshot(self, epochs: int, save: Callable[[Path], None]) -> str:
        """Let the trainer save itself after `epochs` epochs. The snapshot counts once it is committed."""
        folder = self.folder / snapshot_name(epochs)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        save(folder)
        return folder.name

    def discard(self, name: str | None) -> None:
        """Delete a snapshot, unless the manifest on disk needs it."""
        if name is not None and name not in self._committed:
            shutil.rmtree(self.folder / name, ignore_errors=True)

    def commit(self, progress: Progress) -> None:
        files = {
            name: self._committed.get(name) or self._sync_and_checksum(name)
            for name in sorted(progress.snapshots())
        }
        content = {**vars(progress), "files": files}
        manifest = {"crc32": _json_checksum(content), "content": content}
        write_atomically(self.folder / MANIFEST, json.dumps(manifest))
        self._committed = files
        self.discard_uncommitted()

    def discard_uncommitted(self) -> None:
        for path in self.folder.glob("epoch-*"):
            self.discard(path.name)

    def delete(self) -> None:
        # The manifest goes first, so that a kill leaves no checkpoint, not a damaged one.
        (self.folder / MANIFEST).unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)
        self._committed = {}

    def _sync_and_checksum(self, name: str) -> dict[str, list[int]]:
        folder = self.folder / name
        paths = sorted(folder.rglob("*"))
        for path in (*paths, folder):
            sync(path)
        return {path.relative_to(folder).as_posix(): _file_checksum(path) for path in paths if path.is_file()}


def snapshot_name(epochs: int) -> str:
    return f"epoch-{epochs}"


def read_manifest(folder: Path) -> bytes | None:
    try:
        return (folder / MANIFEST).read_bytes()
    except FileNotFoundError:
        return None


def snapshots(manifest: bytes | None) -> set[str]:
    """The snapshots that a manifest names. A damaged one names none, and is reported where it is loaded."""
    try:
        return set(json.loads(manifest or b"")["content"]["files"])
    except (ValueError, KeyError, TypeError):
        return set()


def _json_checksum(content: object) -> int:
    return zlib.crc32(json.dumps(content).encode())


def _file_checksum(file: Path) -> list[int]:
    size = crc = 0
    with file.open("rb") as stream:
        while block := stream.read(_BLOCK_BYTES):
            size, crc = size + len(block), zlib.crc32(block, crc)
    return [size, crc]
