"""The executor for a Dask cluster, whose workers come and go."""

import os
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from queue import Empty, SimpleQueue

from mtl_search.core.errors import MtlSearchError, SearchError
from mtl_search.core.trainer import ProblemInfo, ProblemSource
from mtl_search.execution.cluster import user_code
from mtl_search.execution.cluster.cards import SharedCards
from mtl_search.execution.cluster.connection import Connection, Lost, Occupied, Placed, Report, worker_at
from mtl_search.execution.cluster.remote.calls import PATIENCE_SECONDS, Caller
from mtl_search.execution.cluster.remote.runner import REPLY_SECONDS, Setup
from mtl_search.execution.cluster.scheduler import Scheduler
from mtl_search.execution.executor import Log, Worker
from mtl_search.execution.messages import Crashed, Ended, Event, Segment
from mtl_search.execution.placing import trains_with_our_torch
from mtl_search.spec.execution import Execution

# A run that takes its whole machine down must still end, so only this many losses in a row are free.
FREE_LOSSES = 5
# How long a resumed search whose workers all have other data waits for one that has its own.
OTHER_DATA_SECONDS = 30.0
# After this, a worker that could not be used is looked at again.
SECOND_CHANCE_SECONDS = 300.0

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
            silence_seconds=execution.silence_seconds,
            hash_seed=os.environ.get("PYTHONHASHSEED", "0"),
        )
        self._scheduler, self._log = Scheduler(cluster), log
        self._search = uuid.uuid4().hex
        self._info: ProblemInfo | None = None
        # The user may have edited their code since.
        self._known = known and replace(known, code={})
        self._other_data: tuple[ProblemInfo, float] | None = None
        self._workers: dict[str, Worker] = {}
        self._suspended_until: dict[str, float] = {}
        self._has_had_a_gpu = False
        self._connections: dict[str, Connection] = {}
        self._cards = SharedCards()
        self._reports: SimpleQueue[tuple[Connection, Report]] = SimpleQueue()
        self._unfit: dict[str, MtlSearchError] = {}
        self._unreachable: dict[str, tuple[float, Lost]] = {}
        self._losses: Counter[str] = Counter()
        self._said: set[str] = set()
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
                connection.cut()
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
            events += self._drop_the_missing(present)
            self._set_aside_those_without_a_gpu()
            self._greet_the_new(present)
            self._account_for_the_idle(present)
        elif time.monotonic() - self._started > _RECONNECT_SECONDS:
            self._say_once(f"Waiting for the Dask scheduler at {self._scheduler.address} to answer.")
        return events

    def pause(self) -> None:
        for connection in self._connections.values():
            connection.pause()

    def close(self) -> None:
        connections, self._connections = list(self._connections.values()), {}
        deadline = time.monotonic() + _EXIT_SECONDS
        for connection in connections:
            connection.cut()
        for connection in connections:
            connection.join(deadline)
        self._scheduler.close()

    def _idle(self) -> list[Connection]:
        return [
            connection
            for connection in self._connections.values()
            if connection.is_ready and connection.segment is None
        ]

    def _handle(self, connection: Connection, report: Report) -> Iterator[Event]:
        match report:
            case ProblemInfo():
                self._admit(connection, report)
            case Placed():
                connection.placed, self._workers[connection.address] = report, report.worker
                self._has_had_a_gpu |= report.has_a_gpu
                if report.faults:
                    outcome = "" if report.has_a_gpu else "\nIt trains on its CPU, unless a worker has a GPU."
                    faults = "\n".join(report.faults)
                    self._say_once(
                        f"on the Dask worker {connection.address}: {faults}{outcome}", warning=True
                    )
            case Occupied():
                self._workers.pop(connection.address, None)
                self._say_once(
                    f"Waiting for the Dask worker {connection.address}, which serves another search."
                )
            case Lost():
                self._unreachable[connection.address] = (time.monotonic(), report)
                yield from self._lose(connection, "was lost")
            case MtlSearchError():
                error = type(report)(f"on the Dask worker {connection.address}: {report}")
                # Bad input and a full disk are for the user to mend. Anything else is that machine's trouble.
                if connection.is_ready and type(report) is not SearchError:
                    raise error
                yield from self._lose(connection, "can no longer load the problem")
                self._refuse(connection.address, error)
            case Exception():
                raise report
            case _:
                if isinstance(report, Ended | Crashed):
                    connection.segment = None
                    self._losses.pop(report.key, None)
                yield report

    def _admit(self, connection: Connection, info: ProblemInfo) -> None:
        address, expected = connection.address, self._info or self._known
        if expected and (difference := _difference(expected, info)):
            fix = "Give every worker the same data and code, and start this one again."
            self._other_data = (info, time.monotonic())
            self._remove(connection)
            self._refuse(address, MtlSearchError(f"on the Dask worker {address}: {difference}. {fix}"))
            return
        if self._info is None:
            self._info = info
            self._log.note(f"The Dask worker {address} has loaded the problem.")
        assert connection.placed is not None
        connection.is_ready, self._workers[address] = True, connection.placed.worker
        self._unfit.pop(address, None)

    def _refuse(self, address: str, error: MtlSearchError) -> None:
        self._unfit[address] = error
        self._suspended_until[address] = time.monotonic() + SECOND_CHANCE_SECONDS

    def _remove(self, connection: Connection) -> None:
        connection.cut()
        del self._connections[connection.address]
        self._workers.pop(connection.address, None)

    def _set_aside_those_without_a_gpu(self) -> None:
        """Among GPUs, a run on the CPU of a broken node would hold up its whole stage."""
        for connection in self._idle() if self._has_had_a_gpu else ():
            if (placed := connection.placed) and placed.faults and not placed.has_a_gpu:
                self._remove(connection)
                self._refuse(
                    connection.address, MtlSearchError(f"{placed.worker.name} has no GPU that works.")
                )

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

    def _drop_the_missing(self, present: frozenset[str]) -> Iterator[Event]:
        # A runner reports a hung run itself. This is for a worker that hangs as a whole.
        limit = min(PATIENCE_SECONDS, (self._setup.silence_seconds or PATIENCE_SECONDS) + 3 * REPLY_SECONDS)
        for connection in list(self._connections.values()):
            if connection.address not in present:
                yield from self._lose(connection, "has left")
            elif connection.is_ready and connection.unanswered_seconds() > limit:
                yield from self._lose(connection, f"has not answered for {limit:g} s")
        for addresses in (self._unfit, self._unreachable, self._suspended_until, self._workers):
            for address in addresses.keys() - present:
                del addresses[address]

    def _greet_the_new(self, present: frozenset[str]) -> None:
        for address in sorted(present - self._connections.keys()):
            if time.monotonic() < self._suspended_until.get(address, 0.0):
                continue
            if address in self._unreachable:
                since, cause = self._unreachable[address]
                if time.monotonic() - since < _RECONNECT_SECONDS:
                    continue
                self._say_once(f"Calling the Dask worker {address} again: {cause}")
            elif address not in self._unfit:
                self._workers.setdefault(address, worker_at(address))
            connection = self._connections[address] = Connection(
                client=self._scheduler.client,
                address=address,
                caller=Caller(self._scheduler.client.id, self._search, uuid.uuid4().hex),
                setup=self._setup,
                cards=self._cards,
                report=lambda connection, report: self._reports.put((connection, report)),
            )
            connection.start()

    def _account_for_the_idle(self, present: frozenset[str]) -> None:
        """One bad node must not stop a search, but if there are only bad ones from the start, the study is."""
        if self._info is None and present and present == self._unfit.keys():
            if self._other_data is None:
                raise next(iter(self._unfit.values()))
            # It is the data that has changed, then, which the driver refuses as it does anywhere.
            if time.monotonic() - self._other_data[1] > OTHER_DATA_SECONDS:
                self._info = self._other_data[0]
                return
        if self._info is not None or self._other_data is not None:
            for error in self._unfit.values():
                self._say_once(f"{error}\nThe search goes on without that worker.", warning=True)
        was_waiting, self._is_waiting = self._is_waiting, not present - self._unfit.keys()
        if self._is_waiting and not was_waiting:
            self._log.note(f"Waiting for workers to join the Dask scheduler at {self._scheduler.address}.")

    def _say_once(self, message: str, *, warning: bool = False) -> None:
        if message not in self._said:
            self._said.add(message)
            (self._log.warn if warning else self._log.note)(message)


def _difference(ours: ProblemInfo, theirs: ProblemInfo) -> str | None:
    if theirs.fingerprint != ours.fingerprint:
        return f"its data or network ({theirs.fingerprint}) differs from the search's ({ours.fingerprint})"
    if theirs.metrics != ours.metrics:
        return f"its tasks and metrics ({theirs.metrics}) differ from the search's ({ours.metrics})"
    if edited := [name for name, digest in theirs.code.items() if ours.code.get(name, digest) != digest]:
        return f"its copy of {', '.join(edited)} differs from the search's"
    return None
