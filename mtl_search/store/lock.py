"""One driver for each search folder.

The kernel's lock keeps a second driver out at once, and is never stale. But on GPFS, BeeGFS and some NFS mounts it does
not cross nodes. So the driver also names itself in a file that it keeps touching, and others watch that file.
"""

import errno
import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from typing import IO

from mtl_search.core.errors import InputError, SearchError

LOCK_FILE = "driver.lock"
HOLDER_FILE = "driver.json"

HEARTBEAT_SECONDS = 2.0
LEASE_SECONDS = 30.0
"""A driver whose file has not been touched for this long has gone."""

# Long enough for `status` to finish its look at the lock.
_WAIT_SECONDS = 1.0
# A heartbeat that looks older than this is stale, however much two nodes' clocks differ.
_MAX_CLOCK_SKEW_SECONDS = 900.0
_NO_LOCKS_HERE = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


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

    @property
    def is_this_process(self) -> bool:
        return (self.pid, self.host) == (os.getpid(), socket.gethostname())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    with (folder / LOCK_FILE).open("ab") as file:
        deadline = time.monotonic() + _WAIT_SECONDS
        while not _try_lock(file, fcntl.LOCK_EX):
            if time.monotonic() > deadline:
                raise _in_use(folder)
            time.sleep(0.05)
        _claim(folder)
        done = threading.Event()
        heartbeat = threading.Thread(target=_beat, args=(folder, done), name="mtl-search-lock", daemon=True)
        try:
            heartbeat.start()
            announce(folder, workers=0)
            yield
        finally:
            done.set()
            if _other_holder(folder) is None:
                with suppress(OSError):
                    (folder / HOLDER_FILE).unlink()
            # A child that was forked meanwhile shares the lock, and closing the file would leave it held.
            _try_lock(file, fcntl.LOCK_UN)


def announce(folder: Path, workers: int) -> None:
    """Say who holds the folder, and with how many workers."""
    import psutil

    check_held(folder)
    process = psutil.Process()
    since = datetime.fromtimestamp(process.create_time()).astimezone().isoformat(" ", "seconds")
    holder = Holder(os.getpid(), socket.gethostname(), process.username(), since, workers)
    partial = folder / (HOLDER_FILE + ".partial")
    partial.write_text(json.dumps(asdict(holder)))
    partial.replace(folder / HOLDER_FILE)


def check_held(folder: Path) -> None:
    """A driver that was suspended for longer than its lease may have lost the folder."""
    if other := _other_holder(folder):
        raise SearchError(f"another driver has taken {folder} over: {other}. This one has stopped.")


def live_holder(folder: Path) -> Holder | None:
    """The driver that is running now, if any. Writes nothing."""
    holder = _read_holder(folder)
    with suppress(OSError), (folder / LOCK_FILE).open("rb") as file:
        if not _try_lock(file, fcntl.LOCK_SH):
            return holder
    is_fresh = time.time() - (_last_beat(folder) or 0.0) < LEASE_SECONDS
    return holder if holder and is_fresh and not _has_died(holder) else None


def _try_lock(file: IO[bytes], kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in _NO_LOCKS_HERE:
            raise
    return True


def _claim(folder: Path) -> None:
    """Create the holder's file, once any earlier holder has gone. Exclusive creation is atomic across nodes."""
    if (beat := _last_beat(folder)) is not None:
        holder = _read_holder(folder)
        has_gone = time.time() - beat > _MAX_CLOCK_SKEW_SECONDS or (holder is not None and _has_died(holder))
        deadline = time.monotonic() + (0.0 if has_gone else LEASE_SECONDS)
        while time.monotonic() < deadline and (latest := _last_beat(folder)) is not None:
            if latest != beat:
                raise _in_use(folder)
            time.sleep(0.1)
        (folder / HOLDER_FILE).unlink(missing_ok=True)
    try:
        (folder / HOLDER_FILE).touch(exist_ok=False)
    except FileExistsError:
        raise _in_use(folder) from None


def _beat(folder: Path, done: threading.Event) -> None:
    while not done.wait(HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(folder / HOLDER_FILE)


def _last_beat(folder: Path) -> float | None:
    # Opening a file makes a network file system ask its server, where `stat` may answer from a cache.
    with suppress(OSError), (folder / HOLDER_FILE).open("rb") as file:
        return os.fstat(file.fileno()).st_mtime
    return None


def _has_died(holder: Holder) -> bool:
    """Only the holder's own machine can tell. In a restarted container, it may have had our process id."""
    import psutil

    if holder.host != socket.gethostname():
        return False
    try:
        return holder.is_this_process or psutil.Process(holder.pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _other_holder(folder: Path) -> Holder | None:
    holder = _read_holder(folder)
    return None if holder is None or holder.is_this_process else holder


def _in_use(folder: Path) -> InputError:
    return InputError(
        f"{folder} is in use by another driver: {_read_holder(folder) or 'one that is just starting'}. "
        "Stop it, or choose another folder with --out."
    )


def _read_holder(folder: Path) -> Holder | None:
    try:
        return Holder(**json.loads((folder / HOLDER_FILE).read_text()))
    except (OSError, ValueError, TypeError):
        return None
