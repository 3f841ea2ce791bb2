"""Reading a stream for training, in a way that can be paused and taken up again exactly."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch.utils.data import IterableDataset, get_worker_info

from mtl_search.core.errors import InputError
from mtl_search.training.data.batching import Batching
from mtl_search.training.data.items import Part, Place
from mtl_search.training.data.loaders import data_loader
from mtl_search.training.data.source import Reader
from mtl_search.training.data.stream_copies import fresh_copy
from mtl_search.training.seeding import reseed, rng_restored
from mtl_search.training.tensor_files import without_numpy

Collated = list[tuple[Any, int]]
"""A step's parts, each with its number of samples."""


@dataclass(frozen=True)
class Stream:
    """A user's stream, and how it is to be read."""

    data: Any
    collate: Callable[[list[Any]], Any]
    workers: int
    uses_state: bool = False
    """Whether to resume through its `state_dict`, and not by skipping ahead."""
    changes_when_read: bool = False
    """Reading changes it, as with a generator of its own, so one copy has to serve all passes of a run."""


@dataclass
class Position:
    """How far a run has read. A shard is what one loader worker reads."""

    passes: int = 0
    steps: dict[int, int] = field(default_factory=dict)
    """The full steps of this pass, by shard."""
    states: dict[int, Any] = field(default_factory=dict)
    last_shard: int = -1
    leftover_steps: int = 0

    def progress(self) -> tuple[int, int]:
        return self.passes, sum(self.steps.values()) + self.leftover_steps


# Pinning rebuilds the containers that it meets, and may make lists of tuples. It leaves a dataclass alone.
@dataclass
class _Mark:
    shard: int
    state: Any


class _Step(NamedTuple):
    parts: Collated
    mark: _Mark


@dataclass
class _Leftover:
    shard: int
    items: list[Any]


@dataclass
class _Shards(IterableDataset[_Step | _Leftover | None]):
    """The rest of a pass, a step at a time. This runs in each loader worker."""

    stream: Stream
    batching: Batching
    name: tuple[object, ...]
    start: Position

    def __iter__(self) -> Iterator[_Step | _Leftover | None]:
        worker = get_worker_info()
        shard, size = 0 if worker is None else worker.id, self.batching.step_size
        if shard <= self.start.last_shard:
            yield None  # a loader begins with its first worker, but it is a later one's turn
        items, stateful = self._open(shard)
        done = self.start.steps.get(shard, 0)
        for number in itertools.count(done if stateful is not None else 0):
            # So that what a stream draws from the global generators depends on its position alone.
            reseed(*self.name, shard, number)
            step = list(itertools.islice(items, size))
            if len(step) < size:
                yield _Leftover(shard, step)
                return
            if number >= done:
                state = None if stateful is None else without_numpy(copy.deepcopy(stateful.state_dict()))
                yield _Step(self.collated(step), _Mark(shard, state))

    def _open(self, shard: int) -> tuple[Iterator[Any], Any]:
        """The shard's items, and whichever of the stream and its iterator keeps their position."""
        reseed(*self.name, shard)
        data = self.stream.data if self.stream.changes_when_read else fresh_copy(self.stream.data)
        if callable(getattr(data, "set_epoch", None)):
            data.set_epoch(self.start.passes)
        if not self.stream.uses_state:
            return iter(data), None
        items = None if has_state(data) else iter(data)
        stateful = data if items is None else items
        if shard in self.start.states:
            stateful.load_state_dict(copy.deepcopy(self.start.states[shard]))
        return iter(data) if items is None else items, stateful

    def collated(self, items: list[Any]) -> Collated:
        rest = iter(items)
        sizes = self.batching.part_sizes(len(items))
        return [(self.stream.collate(list(itertools.islice(rest, size))), size) for size in sizes]


def has_state(value: object) -> bool:
    return all(callable(getattr(value, name, None)) for name in ("state_dict", "load_state_dict"))


def unchanged(value: Any) -> Any:
    return value


def read_pass(
    stream: Stream, batching: Batching, name: tuple[object, ...], position: Position, *, pinned: bool = False
) -> Iterator[Collated]:
    """The steps from `position` to the end of its pass. `position` follows them."""
    shards = _Shards(stream, batching, (*name, position.passes), copy.deepcopy(position))
    loader = data_loader(
        shards, batch_size=None, collate_fn=unchanged, workers=stream.workers, pin_memory=pinned
    )
    with rng_restored():
        reseed(*shards.name)
        arrivals = iter(loader)
    leftovers: dict[int, list[Any]] = {}
    while True:
        with rng_restored():
            arrival = next(arrivals, StopIteration)
        if arrival is StopIteration:
            break
        if isinstance(arrival, _Leftover):
            leftovers[arrival.shard] = arrival.items
        elif isinstance(arrival, _Step):
            shard = position.last_shard = arrival.mark.shard
            position.steps[shard] = position.steps.get(shard, 0) + 1
            position.states[shard] = arrival.mark.state
            yield arrival.parts
    # What the shards have left over is pooled, so that a pass has as many steps with any number of workers.
    items = [item for shard in sorted(leftovers) for item in leftovers[shard]]
    size, before = batching.step_size, sum(position.steps.values()) * batching.step_size
    items = items[: batching.usable(before + len(items)) - before]
    for start in range(position.leftover_steps * size, len(items), size):
        with rng_restored():
            reseed(*shards.name, "leftover", start)
            parts = shards.collated(items[start : start + size])
        position.leftover_steps += 1
        yield parts


@dataclass
class StreamReader(Reader):
    """Keeps the stream open from one epoch to the next, and begins it anew where it ends."""

    stream: Stream
    place: Place

    def __post_init__(self) -> None:
        self._resumes_at: Position | None = None
        self._copy_is_new = True
        self._start_at(Position())

    def steps(self, first: int, count: int) -> Iterator[list[Part]]:
        while self._resumes_at is not None and self._position.progress() < self._resumes_at.progress():
            self._next()
        self._resumes_at = None
        for _ in range(count):
            yield [
                Part(*self.place.unpack(batch, self.tasks, self.device), dict.fromkeys(self.tasks, size))
                for batch, size in self._next()
            ]

    def _next(self) -> Collated:
        while (step := next(self._pass, None)) is None:
            if not self._position.progress()[1]:
                if self._copy_is_new or not self.stream.changes_when_read:
                    raise InputError(
                        f"{self.place} gave no item in pass {self._position.passes + 1}. "
                        "Open its files or generators inside __iter__, so that it can begin again."
                    )
                self._copy()  # the old one stays at its end
            self._open(Position(self._position.passes + 1))
        self._copy_is_new = False
        return step

    def _start_at(self, position: Position) -> None:
        # A stream that reading changes is read again from the run's start, once a step is asked for.
        self._resumes_at = position if self.stream.changes_when_read else None
        self._copy()
        self._open(Position() if self.stream.changes_when_read else position)

    def _copy(self) -> None:
        stream = self.stream
        self._own = replace(stream, data=fresh_copy(stream.data)) if stream.changes_when_read else stream
        self._copy_is_new = True

    def _open(self, position: Position) -> None:
        self._position = position
        name, pinned = (self.seed, "stream", self.place.task), self.device.type == "cuda"
        self._pass = read_pass(self._own, self.batching, name, position, pinned=pinned)

    def state(self) -> dict[str, Any]:
        return {"position": vars(self._resumes_at or self._position), "reading": self._reading()}

    def restore(self, state: Mapping[str, Any]) -> None:
        if state["reading"] != self._reading():
            raise InputError(
                f"{self.place}: a paused run has read it with {state['reading']}, and cannot go on with "
                f"{self._reading()}. Undo the change to Problem.loader_workers or to the stream's state_dict."
            )
        self._start_at(Position(**state["position"]))

    def _reading(self) -> dict[str, int]:
        return {"shards": max(1, self.stream.workers), "state_dict": self.stream.uses_state}
