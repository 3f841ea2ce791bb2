"""The executor for a Dask cluster, whose workers come and go."""

import os
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from queue import Empty, SimpleQueue

from mtl_search.core.errors import MtlSearchError
from mtl_search.core.trainer import ProblemInfo, ProblemSource
from mtl_search.execution.cluster import user_code
from mtl_search.execution.cluster.connection import Connection, Lost, Occupied, Report
from mtl_search.execution.cluster.remote.calls import PATIENCE_SECONDS, Caller, Machine
from mtl_search.execution.cluster.remote.runner import REPLY_SECONDS, Setup
from mtl_search.execution.cluster.scheduler import Scheduler
from mtl_search.execution.devices import Placement
from mtl_search.execution.executor import Log
from mtl_search.execution.messages import Crashed, Ended, Event, Segment
from mtl_search.spec.execution import Execution

# A run that takes its whole machine down must still end, so only this many losses in a row are free.
FREE_LOSSES = 5

_RECONNECT_SECONDS = 2.0
_EXIT_SECONDS = 5.0


class ClusterExecutor:
    """Gives each Dask worker one run at a time, once it has shown that it has the same problem as the first."""

    def __init__(self, cluster: object, source: ProblemSource, execution: Execution, log: Log) -> None:
        self._setup = Setup(
            code=user_code.gather(source),
            threads=execution.threads,
            silence_seconds=execution.silence_seconds,
            hash_seed=os.environ.get("PYTHONHASHSEED", "0"),
        )
        self._scheduler, self._log = Scheduler(cluster), log
        self._search = uuid.uuid4().hex
        self._info: ProblemInfo | None = None
        self._connections: dict[str, Connection] = {}
        self._cards = _Cards()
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

    def workers(self) -> int:
        return sum(connection.is_ready for connection in self._connections.values())

    def free_workers(self) -> int:
        return len(self._idle())

    def submit(self, segment: Segment) -> None:
        self._idle()[0].submit(segment)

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
            case Occupied():
                self._say_once(
                    f"Waiting for the Dask worker {connection.address}, which serves another search."
                )
            case Lost():
                self._unreachable[connection.address] = (time.monotonic(), report)
                yield from self._lose(connection, "was lost")
            case MtlSearchError():
                error = type(report)(f"on the Dask worker {connection.address}: {report}")
                if connection.is_ready:
                    raise error
                self._refuse(connection, error)
            case Exception():
                raise report
            case _:
                if isinstance(report, Ended | Crashed):
                    connection.segment = None
                    self._losses.pop(report.key, None)
                yield report

    def _admit(self, connection: Connection, info: ProblemInfo) -> None:
        if self._info is None:
            self._info = info
            self._log.note(f"The Dask worker {connection.address} has loaded the problem.")
        if difference := _difference(self._info, info):
            fix = "Give every worker the same data and code, and start this one again."
            self._refuse(
                connection, MtlSearchError(f"on the Dask worker {connection.address}: {difference}. {fix}")
            )
        else:
            connection.is_ready = True

    def _refuse(self, connection: Connection, error: MtlSearchError) -> None:
        self._unfit[connection.address] = error
        self._remove(connection)

    def _remove(self, connection: Connection) -> None:
        connection.cut()
        del self._connections[connection.address]
        self._cards.release(connection)

    def _lose(self, connection: Connection, what: str) -> Iterator[Event]:
        self._remove(connection)
        if connection.segment is None:
            return
        run = connection.segment.run
        losses = self._losses[run.key] = 1 if connection.checkpointed else self._losses[run.key] + 1
        if losses > FREE_LOSSES:
            yield Crashed(
                run.key,
                f"{losses} Dask workers in a row were lost before this run's next checkpoint, the last being "
                f"{connection.address}. They may run out of memory, or live for less than an epoch.",
            )
        else:
            self._log.note(
                f"The Dask worker {connection.address} {what}. {run.describe()} will go on elsewhere."
            )
            yield Ended(run.key, [])

    def _drop_the_missing(self, present: frozenset[str]) -> Iterator[Event]:
        # A runner reports a hung run itself. This is for a worker that hangs as a whole.
        limit = min(PATIENCE_SECONDS, (self._setup.silence_seconds or PATIENCE_SECONDS) + 3 * REPLY_SECONDS)
        for connection in list(self._connections.values()):
            if connection.address not in present:
                yield from self._lose(connection, "has left")
            elif connection.is_ready and connection.unanswered_seconds() > limit:
                yield from self._lose(connection, f"has not answered for {limit:g} s")
        for addresses in (self._unfit, self._unreachable):
            for address in addresses.keys() - present:
                del addresses[address]

    def _greet_the_new(self, present: frozenset[str]) -> None:
        for address in sorted(present - self._connections.keys() - self._unfit.keys()):
            if address in self._unreachable:
                since, cause = self._unreachable[address]
                if time.monotonic() - since < _RECONNECT_SECONDS:
                    continue
                self._say_once(f"Calling the Dask worker {address} again: {cause}")
            connection = self._connections[address] = Connection(
                client=self._scheduler.client,
                address=address,
                caller=Caller(self._scheduler.client.id, self._search, uuid.uuid4().hex),
                setup=self._setup,
                place=self._cards.take,
                report=lambda connection, report: self._reports.put((connection, report)),
            )
            connection.start()

    def _account_for_the_idle(self, present: frozenset[str]) -> None:
        """One bad node must not stop a search, but if there are only bad ones from the start, the study is."""
        if self._info is None and present and present == self._unfit.keys():
            raise next(iter(self._unfit.values()))
        if self._info is not None:
            for error in self._unfit.values():
                self._say_once(f"{error}\nThe search goes on without that worker.", warning=True)
        was_waiting, self._is_waiting = self._is_waiting, not present - self._unfit.keys()
        if self._is_waiting and not was_waiting:
            self._log.note(f"Waiting for workers to join the Dask scheduler at {self._scheduler.address}.")

    def _say_once(self, message: str, *, warning: bool = False) -> None:
        if message not in self._said:
            self._said.add(message)
            (self._log.warn if warning else self._log.note)(message)


class _Cards:
    """Spreads the workers of a machine over the GPUs that they see. Connections call it from their threads."""

    def __init__(self) -> None:
        self._taken: dict[Connection, tuple[str, str | None]] = {}
        self._lock = threading.Lock()

    def take(self, connection: Connection, machine: Machine) -> Placement:
        with self._lock:
            users = Counter(self._taken.values())
            placement = min(machine.placements, key=lambda each: users[machine.name, each.card])
            self._taken[connection] = (machine.name, placement.card)
        return placement

    def release(self, connection: Connection) -> None:
        with self._lock:
            self._taken.pop(connection, None)


def _difference(ours: ProblemInfo, theirs: ProblemInfo) -> str | None:
    if theirs.fingerprint != ours.fingerprint:
        return f"its data or network ({theirs.fingerprint}) differs from the search's ({ours.fingerprint})"
    if theirs.metrics != ours.metrics:
        return f"its tasks and metrics ({theirs.metrics}) differ from the search's ({ours.metrics})"
    if edited := [name for name, digest in theirs.code.items() if ours.code.get(name, digest) != digest]:
        return f"its copy of {', '.join(edited)} differs from the search's"
    return None
