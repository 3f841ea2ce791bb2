"""One driver for each search folder."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path

from mtl_search.core.errors import InputError

LOCK_FILE = "driver.lock"
HOLDER_FILE = "driver.json"

# Long enough for `status` to finish its look at the lock.
_PATIENCE_SECONDS = 1.0


@dataclass(frozen=True)
class Holder:
    """The driver that holds a folder."""

    pid: int
    host: str
    user: str
    since: str
    workers: int = 0

    def __str__(self) -> str:
        return f"process {self.pid} of {self.user} on {self.host}, since {self.since}"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The kernel lets go when the process dies, so a lock is never stale."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / LOCK_FILE, timeout=_PATIENCE_SECONDS)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is in use by another driver: {_read_holder(folder) or 'one that is just starting'}. "
            "Stop it, or choose another folder with --out."
        ) from None
    try:
        announce(folder, workers=0)
        yield
    finally:
        with suppress(OSError):
            (folder / HOLDER_FILE).unlink()
        lock.release()


def announce(folder: Path, workers: int) -> None:
    """Say who holds the folder, and with how many workers."""
    import psutil

    process = psutil.Process()
    since = datetime.fromtimestamp(process.create_time()).astimezone().isoformat(" ", "seconds")
    holder = Holder(os.getpid(), socket.gethostname(), process.username(), since, workers)
    partial = folder / (HOLDER_FILE + ".partial")
    partial.write_text(json.dumps(asdict(holder)))
    partial.replace(folder / HOLDER_FILE)


def live_holder(folder: Path) -> Holder | None:
    """The driver that is running now, if any. Writes nothing."""
    import fcntl

    try:
        with (folder / LOCK_FILE).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return _read_holder(folder)
    except OSError:
        pass
    return None


def _read_holder(folder: Path) -> Holder | None:
    try:
        return Holder(**json.loads((folder / HOLDER_FILE).read_text()))
    except (OSError, ValueError, TypeError):
        return None
