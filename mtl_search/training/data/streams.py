"""Data sets that can only be iterated. What they do not tell about themselves is found out by reading them."""

import io
import itertools
import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch.utils.data import IterableDataset

from mtl_search.core.errors import InputError
from mtl_search.training.data.batching import Batching
from mtl_search.training.data.items import Place
from mtl_search.training.data.loaders import data_loader
from mtl_search.training.data.source import Source
from mtl_search.training.data.stream_copies import fresh_copy
from mtl_search.training.data.stream_reader import Position, Stream, has_state, read_pass
from mtl_search.training.nested import digest_of
from mtl_search.training.problem import stated_length
from mtl_search.training.seeding import CPU, reseed, rng_restored

COUNTING_SECONDS = 20.0
"""How long a stream with no `__len__` is read before it is taken to be endless."""
_COMPARED_ITEMS = 16


class StreamSource(Source):
    """An `IterableDataset`."""

    def __init__(self, data: Any, place: Place) -> None:
        super().__init__(data, place)
        self._samples = stated_length(data)
        self.stream = Stream(data, self.collate, place.problem.loader_workers)
        # Its items may be whole batches, of which `collate` takes the only one.
        self._one_at_a_time = place.problem.batch_size == 1 and place.problem.collate is not None
        with rng_restored():
            self._choose_how_to_read()
        # So that an endless one is refused before any training.
        if place.split != "train" and self._samples is None:
            self.samples()
        elif place.split != "train":
            most = 2 * self.samples() + 64
            if self._read(COUNTING_SECONDS / 10, most)[0] > most:
                raise self._too_long()

    def samples(self) -> int:
        if self._samples is None:
            count, has_ended = self._read(COUNTING_SECONDS)
            if not has_ended:
                raise self._endless(count)
            self._samples = count
        return self._samples

    def in_order(
        self, batch_size: int, most_batches: int | None, tasks: Sequence[str], device: torch.device
    ) -> Iterator[tuple[Any, Any]]:
        batch_size = 1 if self._one_at_a_time else batch_size
        # A length may be an estimate, and each worker has its own last batch.
        far_too_many = 2 * self.samples() // batch_size + self.stream.workers + 2
        batches = itertools.islice(self._batches(batch_size, self.collate), most_batches)
        for number, batch in enumerate(batches):
            if number > far_too_many:
                raise self._too_long()
            yield self.place.unpack(batch, tasks, device)

    def pair(self, tasks: Sequence[str], device: torch.device) -> tuple[Any, Any]:
        batch = next(self._batches(1 if self._one_at_a_time else 2, self.collate))
        return self.place.unpack(batch, tasks, device)

    def few(self, count: int) -> Iterator[tuple[Any, Any]]:
        for batch in itertools.islice(self._batches(1, self.collate), count):
            yield self.place.unpack(batch, list(self.place.problem.tasks), CPU)

    def _batches(self, size: int, collate: Callable[[list[Any]], Any], **options: Any) -> Iterator[Any]:
        workers = self.stream.workers
        return iter(
            data_loader(_Anew(self.data), batch_size=size, collate_fn=collate, workers=workers, **options)
        )

    def _read(self, seconds: float, most: float = math.inf) -> tuple[int, bool]:
        """Count items for a while. Also tells whether the stream has ended."""
        count, processor, clock = 0, time.process_time(), time.monotonic()
        with rng_restored():
            reseed("counting")
            for size in self._batches(64, len):
                count += size
                # By the clock too, as a stream may wait for the disk or for its workers.
                spent = max(time.process_time() - processor, (time.monotonic() - clock) / 2)
                if spent > seconds or count > most:
                    return count, False
        return count, True

    def _endless(self, count: int) -> InputError:
        fix = "Set problem.steps_per_epoch in the study"
        if self.place.split != "train":
            fix = "Evaluation reads all of it, so take a fixed part: `list(itertools.islice(stream, n))`"
        return InputError(
            f"{self.place} has no __len__ and has not ended after {count} items, so it may be endless. "
            f"{fix}. If it does end, you can give it a __len__ instead."
        )

    def _too_long(self) -> InputError:
        return InputError(
            f"{self.place} goes on far beyond its length of {self.samples()} items. "
            "Evaluation reads it to its end, so let __iter__ stop there."
        )

    def _choose_how_to_read(self) -> None:
        first, again = self._first_items(), self._first_items()
        if not first or not again:
            raise InputError(
                f"{self.place} is empty{' the second time that it is read' if first else ''}. "
                "Check its path, and open its files or generators inside __iter__."
            )
        workers = self.stream.workers
        if first != again:
            self.notes.append(
                f"{self.place} gives other items each time, so runs cannot be repeated or resumed exactly. "
                "Seed its generator, or draw from the global ones."
            )
        if workers > 1 and (first != again or _repeats_itself(first, workers)):
            self.stream = replace(self.stream, workers=1)
            self.notes.append(
                f"{self.place} is read by one loader worker and not {workers}, as each could give the same "
                "items. To use all, let it split its items by torch.utils.data.get_worker_info()."
            )
        if self.place.split != "train" or first != again:
            return
        if self._offers_state():
            stateful = replace(self.stream, uses_state=True)
            if _resumes_exactly(stateful):
                self.stream = stateful
            else:
                self.notes.append(
                    f"{self.place}: its state_dict does not bring back the same items (a shuffle buffer's are "
                    "often lost), or holds more than tensors and plain values. A paused run skips ahead instead."
                )
        elif not workers:
            # In a loader worker, what reading changes is lost after each pass in any loop.
            self.stream = replace(self.stream, changes_when_read=_is_changed_by_reading(self.data))

    def _first_items(self) -> list[bytes]:
        """Their digests, with all workers seeded alike: these then differ only if they ask who they are."""
        reseed("survey")
        items = self._batches(1, digest_of, worker_init_fn=_seed_alike)
        return list(itertools.islice(items, _COMPARED_ITEMS * max(1, self.stream.workers)))

    def _offers_state(self) -> bool:
        if has_state(self.data):
            return True
        try:
            return has_state(iter(fresh_copy(self.data)))  # torchdata lets the iterator keep it
        except AttributeError:  # it counts on `get_worker_info`, which is None here
            return False


@dataclass
class _Anew(IterableDataset[Any]):
    stream: Any

    def __iter__(self) -> Iterator[Any]:
        yield from fresh_copy(self.stream)


def _seed_alike(worker: int) -> None:
    reseed("survey")


def _repeats_itself(items: list[bytes], workers: int) -> bool:
    return all(items[shard::workers] == items[::workers] for shard in range(workers))


def _is_changed_by_reading(stream: Any) -> bool:
    own, digests = fresh_copy(stream), []
    for _ in range(2):
        reseed("survey")
        digests.append([digest_of([item]) for item in itertools.islice(own, _COMPARED_ITEMS)])
    return digests[0] != digests[1]


def _resumes_exactly(stream: Stream) -> bool:
    def read(position: Position) -> Iterator[Any]:
        return read_pass(replace(stream, collate=digest_of), Batching(3), ("survey",), position)

    position = Position()
    steps = read(position)
    for _ in itertools.islice(steps, 2 * stream.workers + 3):
        pass
    file = io.BytesIO()
    try:
        torch.save(vars(position), file)
        saved = Position(**torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    except (pickle.PickleError, TypeError, AttributeError):
        return False
    expected, found = (list(itertools.islice(each, _COMPARED_ITEMS)) for each in (steps, read(saved)))
    return found == expected
