"""The driver's thread for one Dask worker: it sends segments, and brings back events and checkpoints."""

import pkgutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from mtl_search.core.errors import InputError, MtlSearchError, UnsuitableDevice
from mtl_search.core.trainer import ProblemInfo
from mtl_search.execution.cluster import release, transfer
from mtl_search.execution.cluster.cards import SharedCards
from mtl_search.execution.cluster.remote.calls import Caller, Machine, answer_mtl_search
from mtl_search.execution.cluster.remote.runner import REPLY_SECONDS, Setup, Update
from mtl_search.execution.devices import Placement, refuse_the_cpu
from mtl_search.execution.executor import Worker
from mtl_search.execution.messages import Began, Crashed, Ended, Event, Segment
from mtl_search.store.checkpoints import Checkpoint, read_manifest

_WHAT_A_WORKER_NEEDS = (
    "Only your code is sent to workers. Each needs its packages, and the data at the same path."
)


class Lost(Exception):
    """The worker cannot be reached, or no longer serves this driver."""


@dataclass(frozen=True)
class Occupied:
    """Another search has the worker."""


@dataclass(frozen=True)
class Placed:
    """Where the worker trains, and what was wrong with the GPUs that it passed over."""

    worker: Worker
    has_a_gpu: bool
    faults: list[str]


Report = Event | ProblemInfo | Occupied | Placed | Exception


def worker_at(address: str) -> Worker:
    return Worker(f"the Dask worker {address}", host=address.rpartition(":")[0], device=address)


class Connection:
    """Starts its thread at once. Only the executor's thread uses `is_ready`, `placed` and `segment`."""

    def __init__(
        self,
        *,
        client: Any,
        address: str,
        caller: Caller,
        setup: Setup,
        cards: SharedCards,
        reports: SimpleQueue[tuple["Connection", Report]],
    ) -> None:
        self.address = address
        self.is_ready = False
        self.placed: Placed | None = None
        self.segment: Segment | None = None
        self.checkpointed = False
        self._client, self._caller, self._setup = client, caller, setup
        self._cards, self._reports = cards, reports
        self._name = address
        self._calling_since: float | None = None
        self._segments: SimpleQueue[Segment | None] = SimpleQueue()
        self._is_pausing = self._is_disconnected = False
        self._writing = threading.Lock()
        self._thread = threading.Thread(target=self._serve, name=f"mtl-search {address}", daemon=True)
        self._thread.start()

    def submit(self, segment: Segment) -> None:
        self.segment, self.checkpointed, self._is_pausing = segment, False, False
        self._segments.put(segment)

    def pause(self) -> None:
        self._is_pausing = True

    def unanswered_seconds(self) -> float:
        since = self._calling_since
        return 0.0 if since is None else time.monotonic() - since

    def disconnect(self) -> None:
        """After this the connection writes nothing, so its run can go to another worker."""
        with self._writing:
            self._is_disconnected = True
        self._segments.put(None)

    def join(self, deadline: float) -> None:
        self._thread.join(max(0.0, deadline - time.monotonic()))

    def _report(self, report: Report) -> None:
        self._reports.put((self, report))

    def _serve(self) -> None:
        has_our_release = False
        try:
            self._check_release()
            has_our_release = True
            self._attach()
            while True:
                try:
                    segment = self._segments.get(timeout=REPLY_SECONDS)
                except Empty:
                    segment = None
                if segment:
                    self._train(segment)
                else:
                    self._call("ping")
        except Exception as error:
            self._report(error)
        self._cards.release(self)
        if has_our_release:
            with suppress(Lost):
                self._run(answer_mtl_search, self._caller, "detach")

    def _check_release(self) -> None:
        # Asked with a function of the standard library, which even a worker without mtl-search can unpickle.
        theirs = self._run(pkgutil.resolve_name, f"{release.__name__}:RELEASE", expected=ImportError)
        ours = "mtl-search {version} (source {digest})".format(**release.RELEASE)
        fix = f"Install {ours}, as the driver has, in its environment, and start it again."
        if isinstance(theirs, ImportError):
            raise InputError(f"it cannot import mtl-search ({theirs}). {fix}")
        if theirs["digest"] != release.RELEASE["digest"]:
            raise InputError(f"it has mtl-search {theirs['version']} (source {theirs['digest']}). {fix}")

    def _place(self) -> Placement:
        """On the least used GPU that works, or else on the CPU."""
        setup = self._setup
        machine: Machine = self._call("devices", setup.threads, setup.devices_per_run)
        gpus, faults = list(machine.gpus), list(machine.warnings)
        while True:
            placement = self._cards.take(self, machine.name, gpus or [machine.cpu])
            if not (
                gpus and setup.asks_torch and (fault := self._call("probe", placement, setup.mixed_precision))
            ):
                break
            gpus.remove(placement)
            faults.append(f"{placement.label} cannot be used: {fault}")
        if not gpus:
            refuse_the_cpu("\n".join(faults), was_given_gpus=machine.was_given_gpus)
        worker = replace(worker_at(self.address), device=f"{machine.name} {placement.card}")
        self._report(Placed(worker, bool(gpus), faults))
        return placement

    def _attach(self) -> None:
        placement = self._place()
        self._name = f"{self.address} ({placement.label})"
        while not self._call("attach", self._setup, placement):
            self._report(Occupied())
            time.sleep(REPLY_SECONDS)
        while not (messages := self._call("poll", False).messages):
            pass
        for message in messages:
            if isinstance(message, UnsuitableDevice):
                raise message
            if isinstance(message, MtlSearchError):
                raise type(message)(f"{message}\n{_WHAT_A_WORKER_NEEDS}")
            self._report(message)

    def _train(self, segment: Segment) -> None:
        folder = Path(segment.folder)
        self._call("start", segment, self._send_checkpoint(folder))
        ending = None
        while ending is None:
            update: Update = self._call("poll", self._is_pausing)
            for message in update.messages:
                if isinstance(message, Ended | Crashed | MtlSearchError):
                    ending = ending or message
                    continue
                if isinstance(message, Began):
                    message = replace(message, worker=self._name)
                    if not message.history:
                        with self._permission_to_write():
                            Checkpoint(folder).delete()
                self._report(message)
            if update.size:
                self._fetch_checkpoint(update, folder)
        if isinstance(ending, MtlSearchError):
            raise ending
        self._report(ending)

    def _send_checkpoint(self, folder: Path) -> bool:
        if read_manifest(folder) is None:
            return False
        with tempfile.SpooledTemporaryFile(transfer.CHUNK_BYTES, dir=str(folder)) as archive:
            if transfer.pack(folder, archive) is None:
                return False
            offset = archive.seek(0)
            while chunk := archive.read(transfer.CHUNK_BYTES):
                self._call("write", offset, chunk)
                offset += len(chunk)
        return True

    def _fetch_checkpoint(self, update: Update, folder: Path) -> None:
        with self._permission_to_write():
            folder.mkdir(parents=True, exist_ok=True)
        with tempfile.SpooledTemporaryFile(transfer.CHUNK_BYTES, dir=str(folder)) as archive:
            archive.write(update.chunk)
            for offset in range(len(update.chunk), update.size, transfer.CHUNK_BYTES):
                archive.write(self._call("read", offset))
            with self._permission_to_write():
                transfer.unpack(archive, folder)
                self.checkpointed = True

    @contextmanager
    def _permission_to_write(self) -> Iterator[None]:
        with self._writing:
            if self._is_disconnected:
                raise Lost
            yield

    def _call(self, call: str, *arguments: object) -> Any:
        if self._is_disconnected:
            raise Lost
        answer = self._run(answer_mtl_search, self._caller, call, *arguments)
        if not answer.granted:
            raise Lost("it has ended its work for this search")
        if isinstance(answer.value, MtlSearchError):
            raise answer.value
        return answer.value

    def _run(self, function: Callable[..., Any], *arguments: object, expected: type[Exception] = Lost) -> Any:
        self._calling_since = time.monotonic()
        try:
            return self._client.run(function, *arguments, workers=[self.address])[self.address]
        except expected as error:
            return error
        # Dask also passes on asyncio's CancelledError, which is no Exception.
        except BaseException as error:
            raise Lost(str(error) or type(error).__name__) from None
        finally:
            self._calling_since = None
