"""A checkpoint as one ZIP archive, to travel between the driver and a worker."""

import shutil
import zipfile
from collections.abc import Container
from pathlib import Path
from typing import IO

from mtl_search.store.checkpoints import MANIFEST, read_manifest, snapshots
from mtl_search.store.files import sync, write_atomically

CHUNK_BYTES = 16 << 20
"""The most that one call carries, which bounds the memory of the scheduler in between."""


def pack(folder: Path, archive: IO[bytes], *, without: Container[str] = ()) -> bytes | None:
    """Returns the manifest that was packed, or None if there is none or the trainer has moved on meanwhile."""
    manifest = read_manifest(folder)
    if manifest is None:
        return None
    named = snapshots(manifest)
    try:
        with zipfile.ZipFile(archive, "w", strict_timestamps=False) as zipped:
            zipped.writestr(MANIFEST, manifest)
            for snapshot in folder.iterdir():
                if snapshot.name in named and snapshot.name not in without:
                    for path in (snapshot, *snapshot.rglob("*")):
                        if path.exists():
                            zipped.write(path, path.relative_to(folder))
    except OSError:
        if read_manifest(folder) == manifest:
            raise
    # Snapshots are deleted only after their manifest is replaced.
    return manifest if read_manifest(folder) == manifest else None


def unpack(archive: IO[bytes], folder: Path) -> None:
    """A kill at any moment leaves the old checkpoint or the new one, as new snapshots have new names."""
    folder.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(archive) as zipped:
        manifest = zipped.read(MANIFEST)
        _keep_only(folder, snapshots(read_manifest(folder)))
        paths = [zipped.extract(name, folder) for name in zipped.namelist() if name != MANIFEST]
    for path in paths:
        sync(Path(path))
    write_atomically(folder / MANIFEST, manifest.decode(errors="replace"))
    _keep_only(folder, snapshots(manifest))


def _keep_only(folder: Path, names: Container[str]) -> None:
    for path in folder.iterdir():
        if path.is_dir() and path.name not in names:
            shutil.rmtree(path, ignore_errors=True)
