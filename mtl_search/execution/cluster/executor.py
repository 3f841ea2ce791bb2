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
from mtl_search.execution.cluster.link import Link, Lost, Occupied, Report
from mtl_search.execution.cluster.roster import Roster
from mtl_search.execution.cluster.station import REPLY_SECONDS, Setup
from mtl_search.execution.cluster.tenancy import PATIENCE_SECONDS, Machine, Ticket
from mtl_search.execution.devices import Placement
from mtl_search.execution.driver import Observer
from mtl_search.execution.messages import Crashed, Ended, Event, Segment
from mtl_search.spec.study import Execution

# A run that takes its whole machine down must still end, so only this many losses in a row are free.
FREE_LOSSES = 5

_RECONNECT_SECONDS = 2.0
_EXIT_SECONDS = 5.0


class ClusterExecutor:
    """Gives each Dask worker one run at a time, once it has shown that it has the same problem as the first."""

    def __init__(
        self, cluster: object, source: ProblemSource, execution: Execution, observer: Observer
    ) -> None:
        self._setup = Setup(
            code=user_code.gather(source),
            threads=execution.threads,
            silence_seconds=execution.silence_seconds,
            hash_seed=os.environ.get("PYTHONHASHSEED", "0"),
        )
        self._roster, self._observer = Roster(cluster), observer
        self._search = uuid.uuid4().hex
        self._info: ProblemInfo | None = None
        self._links: dict[str, Link] = {}
        self._cards = _Cards()
        self._reports: SimpleQueue[tuple[Link, Report]] = SimpleQueue()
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
        return sum(link.is_ready for link in self._links.values())

    def free_workers(self) -> int:
        return len(self._idle())

    def submit(self, segment: Segment) -> None:
        self._idle()[0].submit(segment)

    def poll(self, timeout: float) -> list[Event]:
        events: list[Event] = []
        with suppress(Empty):
            while True:
                link, report = self._reports.get(timeout=timeout)
                timeout = 0
                if self._links.get(link.address) is link:
                    events += self._handle(link, report)
        self._roster.check()
        if (present := self._roster.workers) is not None:
            events += self._drop_the_missing(present)
            self._greet_the_new(present)
            self._account_for_the_idle(present)
        elif time.monotonic() - self._started > _RECONNECT_SECONDS:
            self._say_once(f"Waiting for the Dask scheduler at {self._roster.address} to answer.")
        return events

    def pause(self) -> None:
        for link in self._links.values():
            link.pause()

    def close(self) -> None:
        links, self._links = list(self._links.values()), {}
        deadline = time.monotonic() + _EXIT_SECONDS
        for link in links:
            link.cut()
        for link in links:
            link.join(deadline)
        self._roster.close()

    def _idle(self) -> list[Link]:
        return [link for link in self._links.values() if link.is_ready and link.segment is None]

    def _handle(self, link: Link, report: Report) -> Iterator[Event]:
        match report:
            case ProblemInfo():
                self._admit(link, report)
            case Occupied():
                self._say_once(f"Waiting for the Dask worker {link.address}, which serves another search.")
            case Lost():
                self._unreachable[link.address] = (time.monotonic(), report)
                yield from self._lose(link, "was lost")
            case MtlSearchError():
                error = type(report)(f"on the Dask worker {link.address}: {report}")
                if link.is_ready:
                    raise error
                self._refuse(link, error)
            case Exception():
                raise report
            case _:
                if isinstance(report, Ended | Crashed):
                    link.segment = None
                    self._losses.pop(report.key, None)
                yield report

    def _admit(self, link: Link, info: ProblemInfo) -> None:
        if self._info is None:
            self._info = info
            self._observer.note(f"The Dask worker {link.address} has loaded the problem.")
        if difference := _difference(self._info, info):
            fix = "Give every worker the same data and code, and start this one again."
            self._refuse(link, MtlSearchError(f"on the Dask worker {link.address}: {difference}. {fix}"))
        else:
            link.is_ready = True

    def _refuse(self, link: Link, error: MtlSearchError) -> None:
        self._unfit[link.address] = error
        self._remove(link)

    def _remove(self, link: Link) -> None:
        link.cut()
        del self._links[link.address]
        self._cards.release(link)

    def _lose(self, link: Link, what: str) -> Iterator[Event]:
        self._remove(link)
        if link.segment is None:
            return
        run = link.segment.run
        losses = self._losses[run.key] = 1 if link.checkpointed else self._losses[run.key] + 1
        if losses > FREE_LOSSES:
            yield Crashed(
                run.key,
                f"{losses} Dask workers in a row were lost before this run's next checkpoint, the last being "
                f"{link.address}. They may run out of memory, or live for less than an epoch.",
            )
        else:
            self._observer.note(
                f"The Dask worker {link.address} {what}. {run.describe()} will go on elsewhere."
            )
            yield Ended(run.key, [])

    def _drop_the_missing(self, present: frozenset[str]) -> Iterator[Event]:
        # A station reports a hung run itself. This is for a worker that hangs as a whole.
        limit = min(PATIENCE_SECONDS, (self._setup.silence_seconds or PATIENCE_SECONDS) + 3 * REPLY_SECONDS)
        for link in list(self._links.values()):
            if link.address not in present:
                yield from self._lose(link, "has left")
            elif link.is_ready and link.unanswered_seconds() > limit:
                yield from self._lose(link, f"has not answered for {limit:g} s")
        for addresses in (self._unfit, self._unreachable):
            for address in addresses.keys() - present:
                del addresses[address]

    def _greet_the_new(self, present: frozenset[str]) -> None:
        for address in sorted(present - self._links.keys() - self._unfit.keys()):
            if address in self._unreachable:
                since, cause = self._unreachable[address]
                if time.monotonic() - since < _RECONNECT_SECONDS:
                    continue
                self._say_once(f"Calling the Dask worker {address} again: {cause}")
            link = self._links[address] = Link(
                client=self._roster.client,
                address=address,
                ticket=Ticket(self._roster.client.id, self._search, uuid.uuid4().hex),
                setup=self._setup,
                place=self._cards.take,
                report=lambda link, report: self._reports.put((link, report)),
            )
            link.start()

    def _account_for_the_idle(self, present: frozenset[str]) -> None:
        """One bad node must not stop a search, but if there are only bad ones from the start, the study is."""
        if self._info is None and present and present == self._unfit.keys():
            raise next(iter(self._unfit.values()))
        if self._info is not None:
            for error in self._unfit.values():
                self._say_once(f"{error}\nThe search goes on without that worker.", warning=True)
        was_waiting, self._is_waiting = self._is_waiting, not present - self._unfit.keys()
        if self._is_waiting and not was_waiting:
            self._observer.note(f"Waiting for workers to join the Dask scheduler at {self._roster.address}.")

    def _say_once(self, message: str, *, warning: bool = False) -> None:
        if message not in self._said:
            self._said.add(message)
            (self._observer.warn if warning else self._observer.note)(message)


class _Cards:
    """Spreads the workers of a machine over the GPUs that they see. Links call it from their threads."""

    def __init__(self) -> None:
        self._taken: dict[Link, tuple[str, str | None]] = {}
        self._lock = threading.Lock()

    def take(self, link: Link, machine: Machine) -> Placement:
        with self._lock:
            users = Counter(self._taken.values())
            placement = min(machine.placements, key=lambda each: users[machine.name, each.card])
            self._taken[link] = (machine.name, placement.card)
        return placement

    def release(self, link: Link) -> None:
        with self._lock:
            self._taken.pop(link, None)


def _difference(ours: ProblemInfo, theirs: ProblemInfo) -> str | None:
    if theirs.fingerprint != ours.fingerprint:
        return f"its data or network ({theirs.fingerprint}) differs from the search's ({ours.fingerprint})"
    if theirs.metrics != ours.metrics:
        return f"its tasks and metrics ({theirs.metrics}) differ from the search's ({ours.metrics})"
    if edited := [name for name, digest in theirs.code.items() if ours.code.get(name, digest) != digest]:
        return f"its copy of {', '.join(edited)} differs from the search's"
    return None
