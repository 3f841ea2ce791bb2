"""The executor for a Dask cluster, whose workers come and go."""

import os
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from queue import Empty, SimpleQueue

from mtl_search.core.errors import MtlSearchError, SearchError, UnsuitableDevice
from mtl_search.core.trainer import ProblemInfo, ProblemSource
from mtl_search.execution.cluster import user_code
from mtl_search.execution.cluster.cards import SharedCards
from mtl_search.execution.cluster.connection import Connection, Lost, Occupied, Placed, Report, worker_at
from mtl_search.execution.cluster.remote.calls import TIMEOUT_SECONDS, Caller
from mtl_search.execution.cluster.remote.runner import REPLY_SECONDS, Setup
from mtl_search.execution.cluster.scheduler import Scheduler
from mtl_search.execution.executor import Log, Worker
from mtl_search.execution.messages import Crashed, Ended, Event, Segment, Trained
from mtl_search.execution.placing import trains_with_our_torch
from mtl_search.spec.execution import Execution

# A run that takes its whole machine down must still end, so only this many losses in a row are free.
FREE_LOSSES = 5
# How long a resumed search waits for a worker with its data, when all so far have other data.
OTHER_DATA_SECONDS = 30.0
# How long a search waits for a worker with a card that suits it, when none so far has one.
OTHER_CARDS_SECONDS = 30.0
# After this, a rejected worker is tried again.
_RETRY_REJECTED_SECONDS = 300.0

_RECONNECT_SECONDS = 2.0
_EXIT_SECONDS = 5.0


class ClusterExecutor:
    """Gives each Dask worker one run at a time, once it has shown that it has the search's problem."""

    def __init__(
        self,
        cluster: object,
        source: ProblemSource,
        execution: Execution,
        log: Log,
        known: ProblemInfo | None,
    ) -> None:
        self._setup = Setup(
            code=user_code.gather(source),
            threads=execution.threads,
            devices_per_run=execution.devices_per_run,
            asks_torch=trains_with_our_torch(source),
            mixed_precision=source.training.get("mixed_precision", False),
            silence_seconds=execution.silence_seconds,
            hash_seed=os.environ.get("PYTHONHASHSEED", "0"),
        )
        self._scheduler, self._log = Scheduler(cluster), log
        self._search = uuid.uuid4().hex
        self._info: ProblemInfo | None = None
        # Code is not compared with the folder's, since the user may have edited it.
        self._known = known and replace(known, code={})
        self._other_data: tuple[ProblemInfo, float] | None = None
        self._workers: dict[str, Worker] = {}
        self._suspended_until: dict[str, float] = {}
        self._has_had_a_gpu = self._has_trained = False
        self._unsuitable_at = 0.0
        self._connections: dict[str, Connection] = {}
        self._cards = SharedCards()
        self._reports: SimpleQueue[tuple[Connection, Report]] = SimpleQueue()
        self._rejected: dict[str, MtlSearchError] = {}
        self._unreachable: dict[str, tuple[float, Lost]] = {}
        self._losses: Counter[str] = Counter()
        self._note_once, self._warn_once = cache(log.note), cache(log.warn)
        self._is_waiting = False
        self._started = time.monotonic()

    def describe(self) -> ProblemInfo | None:
        self.poll(0.05)
        return self._info

    def workers(self) -> list[Worker]:
        return list(self._workers.values())

    def free_workers(self) -> list[Worker]:
        return [self._workers[connection.address] for connection in self._idle()]

    def submit(self, segment: Segment, worker: Worker | None = None) -> None:
        next(each for each in self._idle() if worker in (None, self._workers[each.address])).submit(segment)

    def suspend(self, worker: Worker, seconds: float) -> None:
        for address in [address for address, each in self._workers.items() if each == worker]:
            if connection := self._connections.pop(address, None):
                connection.disconnect()
            self._suspended_until[address] = time.monotonic() + seconds

    def poll(self, timeout: float) -> list[Event]:
        events: list[Event] = []
        with suppress(Empty):
            while True:
                connection, report = self._reports.get(timeout=timeout)
                timeout = 0
                if self._connections.get(connection.address) is connection:
                    events += self._handle(connection, report)
        self._scheduler.check()
        if (present := self._scheduler.workers) is not None:
            events += self._drop_missing_workers(present)
            self._reject_workers_without_a_gpu()
            self._connect_to_new_workers(present)
            self._report_unusable_workers(present)
        elif time.monotonic() - self._started > _RECONNECT_SECONDS:
            self._note_once(f"Waiting for the Dask scheduler at {self._scheduler.address} to answer.")
        return events

    def pause(self) -> None:
        for connection in self._connections.values():
            connection.pause()

    def close(self) -> None:
        connections, self._connections = list(self._connections.values()), {}
        deadline = time.monotonic() + _EXIT_SECONDS
        for connection in connections:
            connection.disconnect()
        for connection in connections:
            connection.join(deadline)
        self._scheduler.close()

    def _idle(self) -> list[Connection]:
        return [each for each in self._connections.values() if each.is_ready and each.segment is None]

    def _handle(self, connection: Connection, report: Report) -> Iterator[Event]:
        address = connection.address
        match report:
            case ProblemInfo():
                self._accept(connection, report)
            case Placed():
                connection.placed, self._workers[address] = report, report.worker
                self._has_had_a_gpu |= report.has_a_gpu
                if report.faults:
                    outcome = "" if report.has_a_gpu else "\nIt trains on its CPU, unless a worker has a GPU."
                    faults = "\n".join(report.faults)
                    self._warn_once(f"on the Dask worker {address}: {faults}{outcome}")
            case Occupied():
                self._workers.pop(address, None)
                self._note_once(f"Waiting for the Dask worker {address}, which serves another search.")
            case Lost():
                self._unreachable[address] = (time.monotonic(), report)
                yield from self._lose(connection, "was lost")
            case UnsuitableDevice():
                self._unsuitable_at = time.monotonic()
                if connection.segment is not None:
                    yield Ended(connection.segment.key, [])
                self._reject(connection, UnsuitableDevice(f"on the Dask worker {address}: {report}"))
            case MtlSearchError():
                error = type(report)(f"on the Dask worker {address}: {report}")
                # Bad input and a full disk are for the user to mend. Anything else is that machine's trouble.
                if connection.is_ready and type(report) is not SearchError:
                    raise error
                yield from self._lose(connection, "can no longer load the problem")
                self._reject(connection, error)
            case Exception():
                raise report
            case _:
                self._has_trained |= isinstance(report, Trained | Ended)
                if isinstance(report, Ended | Crashed):
                    connection.segment = None
                    self._losses.pop(report.key, None)
                yield report

    def _accept(self, connection: Connection, info: ProblemInfo) -> None:
        address, expected = connection.address, self._info or self._known
        if expected and (difference := _difference(expected, info)):
            fix = "Give every worker the same data and code, and start this one again."
            self._other_data = (info, time.monotonic())
            self._reject(connection, MtlSearchError(f"on the Dask worker {address}: {difference}. {fix}"))
            return
        if self._info is None:
            self._info = info
            self._log.note(f"The Dask worker {address} has loaded the problem.")
        assert connection.placed is not None
        connection.is_ready, self._workers[address] = True, connection.placed.worker
        self._rejected.pop(address, None)

    def _reject(self, connection: Connection, error: MtlSearchError) -> None:
        self._remove(connection)
        self._rejected[connection.address] = error
        self._suspended_until[connection.address] = time.monotonic() + _RETRY_REJECTED_SECONDS

    def _remove(self, connection: Connection) -> None:
        connection.disconnect()
        self._connections.pop(connection.address, None)
        self._workers.pop(connection.address, None)

    def _reject_workers_without_a_gpu(self) -> None:
        """Among GPUs, a run on the CPU of a broken node would hold up its whole stage."""
        for connection in self._idle() if self._has_had_a_gpu else ():
            if (placed := connection.placed) and placed.faults and not placed.has_a_gpu:
                self._reject(connection, MtlSearchError(f"{placed.worker.name} has no GPU that works."))

    def _lose(self, connection: Connection, what: str) -> Iterator[Event]:
        self._remove(connection)
        if connection.segment is None:
            return
        run, key = connection.segment.run, connection.segment.key
        losses = self._losses[key] = 1 if connection.checkpointed else self._losses[key] + 1
        if losses > FREE_LOSSES:
            yield Crashed(
                key,
                f"{losses} Dask workers in a row were lost before this run's next checkpoint, the last being "
                f"{connection.address}. They may run out of memory, or live for less than an epoch.",
                lost_its_workers=True,
            )
        else:
            self._log.note(
                f"The Dask worker {connection.address} {what}. {run.describe()} will go on elsewhere."
            )
            yield Ended(key, [])

    def _drop_missing_workers(self, present: frozenset[str]) -> Iterator[Event]:
        # A runner reports a hung run itself. This is for a worker that hangs as a whole.
        limit = min(TIMEOUT_SECONDS, (self._setup.silence_seconds or TIMEOUT_SECONDS) + 3 * REPLY_SECONDS)
        for connection in list(self._connections.values()):
            if connection.address not in present:
                yield from self._lose(connection, "has left")
            elif connection.is_ready and connection.unanswered_seconds() > limit:
                yield from self._lose(connection, f"has not answered for {limit:g} s")
        for addresses in (self._rejected, self._unreachable, self._suspended_until, self._workers):
            for address in addresses.keys() - present:
                del addresses[address]

    def _connect_to_new_workers(self, present: frozenset[str]) -> None:
        for address in sorted(present - self._connections.keys()):
            if time.monotonic() < self._suspended_until.get(address, 0.0):
                continue
            if address in self._unreachable:
                since, cause = self._unreachable[address]
                if time.monotonic() - since < _RECONNECT_SECONDS:
                    continue
                self._note_once(f"Calling the Dask worker {address} again: {cause}")
            elif address not in self._rejected:
                self._workers.setdefault(address, worker_at(address))
            self._connections[address] = Connection(
                client=self._scheduler.client,
                address=address,
                caller=Caller(self._scheduler.client.id, self._search, uuid.uuid4().hex),
                setup=self._setup,
                cards=self._cards,
                reports=self._reports,
            )

    def _report_unusable_workers(self, present: frozenset[str]) -> None:
        """One bad node must not stop a search. But if all are rejected from the start, the study is at fault."""
        are_all_rejected = bool(present) and present == self._rejected.keys()
        are_unsuitable = all(isinstance(each, UnsuitableDevice) for each in self._rejected.values())
        if are_all_rejected and are_unsuitable:
            if not self._has_trained and time.monotonic() - self._unsuitable_at >= OTHER_CARDS_SECONDS:
                raise next(iter(self._rejected.values()))
        elif are_all_rejected and self._info is None:
            if self._other_data is None:
                raise next(each for each in self._rejected.values() if not isinstance(each, UnsuitableDevice))
            # No worker has the search's data, so the data has changed. The driver refuses that, as it does locally.
            if time.monotonic() - self._other_data[1] > OTHER_DATA_SECONDS:
                self._info = self._other_data[0]
                return
        if self._info is not None or self._other_data is not None or are_unsuitable:
            for error in self._rejected.values():
                self._warn_once(f"{error}\nThe search goes on without that worker.")
        was_waiting, self._is_waiting = self._is_waiting, not present - self._rejected.keys()
        if self._is_waiting and not was_waiting:
            self._log.note(f"Waiting for workers to join the Dask scheduler at {self._scheduler.address}.")


def _difference(ours: ProblemInfo, theirs: ProblemInfo) -> str | None:
    if theirs.fingerprint != ours.fingerprint:
        return f"its data or network ({theirs.fingerprint}) differs from the search's ({ours.fingerprint})"
    if theirs.metrics != ours.metrics:
        return f"its tasks and metrics ({theirs.metrics}) differ from the search's ({ours.metrics})"
    if edited := [name for name, digest in theirs.code.items() if ours.code.get(name, digest) != digest]:
        return f"its copy of {', '.join(edited)} differs from the search's"
    return None
