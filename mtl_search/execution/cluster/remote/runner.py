"""What serves a search on one Dask worker: a local executor of one process, and a scratch folder."""

import shutil
import tempfile
import threading
import traceback
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from queue import Empty, SimpleQueue

from mtl_search.core.errors import MtlSearchError, SearchError
from mtl_search.core.trainer import ProblemInfo
from mtl_search.execution.cluster import transfer
from mtl_search.execution.cluster.user_code import UserCode
from mtl_search.execution.devices import Placement
from mtl_search.execution.local.executor import LocalExecutor
from mtl_search.execution.messages import Began, Crashed, Ended, Event, Segment, Trained
from mtl_search.store.checkpoints import read_manifest, snapshots
from mtl_search.store.files import disk_full, is_disk_full

REPLY_SECONDS = 1.0
"""How long `Runner.poll` waits for something to report."""

_POLL_SECONDS = 0.1


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What every runner of a search is told."""

    code: UserCode
    threads: int | None
    devices_per_run: int
    asks_torch: bool
    mixed_precision: bool
    silence_seconds: float | None
    hash_seed: str


@dataclass
class Update:
    """What has happened since the last call. `chunk` begins a checkpoint of `size` bytes, if there is a new one."""

    messages: list[Event | ProblemInfo | MtlSearchError] = field(default_factory=list)
    size: int = 0
    chunk: bytes = b""


class Runner:
    """One thread owns the executor, since a worker process dies with the thread that started it."""

    def __init__(self, setup: Setup, placement: Placement, parent: str) -> None:
        self._scratch = Path(tempfile.mkdtemp(prefix="mtl-search-", dir=parent))
        self._folder = self._scratch / "checkpoints" / "run"
        self._archive = self._scratch / "archive.zip"
        self._drivers_manifest: bytes | None = None  # of the checkpoint that the driver already has
        self._has_begun = False
        self._segments: SimpleQueue[Segment | None] = SimpleQueue()
        self._pausing, self._closing, self._urgent = threading.Event(), threading.Event(), threading.Event()
        self._messages: SimpleQueue[Event | ProblemInfo | MtlSearchError] = SimpleQueue()
        # Dask's nanny sets a hash seed of its own, which the worker must not inherit.
        placement = replace(placement, hash_seed=setup.hash_seed)
        self._thread = threading.Thread(
            target=self._serve, args=(setup, placement), name="mtl-search-runner", daemon=True
        )
        self._thread.start()

    def write(self, offset: int, chunk: bytes) -> None:
        """Take a part of the checkpoint that the next segment starts from."""
        with self._archive.open("ab" if offset else "wb") as archive:
            archive.write(chunk)

    def start(self, segment: Segment, has_checkpoint: bool) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        if has_checkpoint:
            with self._archive.open("rb") as archive:
                transfer.unpack(archive, self._folder)
        self._drivers_manifest = read_manifest(self._folder)
        self._pausing.clear()
        self._segments.put(replace(segment, folder=str(self._folder)))

    def poll(self, pause: bool) -> Update:
        if pause:
            self._pausing.set()
        self._urgent.wait(REPLY_SECONDS)
        self._urgent.clear()
        update = Update([self._messages.get() for _ in range(self._messages.qsize())])
        for message in update.messages:
            if isinstance(message, Began):
                self._has_begun = True
                if not message.history:
                    self._drivers_manifest = None
        # Packed only when asked for, so a slow network skips checkpoints and never holds training up.
        if self._has_begun and read_manifest(self._folder) != self._drivers_manifest:
            self._pack(update)
        if any(isinstance(message, Ended | Crashed) for message in update.messages):
            self._has_begun = False
        return update

    def read(self, offset: int) -> bytes:
        """A part of the checkpoint that the last `poll` announced."""
        with self._archive.open("rb") as archive:
            archive.seek(offset)
            return archive.read(transfer.CHUNK_BYTES)

    def close(self) -> None:
        self._closing.set()
        self._segments.put(None)
        self._thread.join()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _pack(self, update: Update) -> None:
        with self._archive.open("wb") as archive:
            packed = transfer.pack(self._folder, archive, without=snapshots(self._drivers_manifest))
        if packed is not None:
            self._drivers_manifest = packed
            update.size, update.chunk = self._archive.stat().st_size, self.read(0)

    def _serve(self, setup: Setup, placement: Placement) -> None:
        try:
            source = setup.code.install(self._scratch / "code")
            with closing(LocalExecutor(source, [placement], setup.silence_seconds)) as executor:
                while (info := executor.describe()) is None:
                    if self._closing.is_set():
                        return
                self._post(info)
                while not self._closing.is_set():
                    with suppress(Empty):
                        if segment := self._segments.get(timeout=REPLY_SECONDS):
                            self._train(executor, segment)
                    executor.poll(0)
        except Exception as error:
            self._post(explained(error, self._scratch))

    def _train(self, executor: LocalExecutor, segment: Segment) -> None:
        is_submitted = is_pausing = False
        while not self._closing.is_set():
            if not is_submitted and executor.free_workers():
                executor.submit(segment)
                is_submitted = True
            if is_submitted and not is_pausing and self._pausing.is_set():
                executor.pause()
                is_pausing = True
            events = executor.poll(_POLL_SECONDS)
            for event in events:
                self._post(event)
            if any(isinstance(event, Ended | Crashed) for event in events):
                return

    def _post(self, message: Event | ProblemInfo | MtlSearchError) -> None:
        self._messages.put(message)
        if not isinstance(message, Trained):
            self._urgent.set()


def explained(error: Exception, scratch: Path) -> MtlSearchError:
    if isinstance(error, MtlSearchError):
        return error
    if is_disk_full(error, scratch):
        return disk_full(scratch, error)
    return SearchError("".join(traceback.format_exception(error)).rstrip())
