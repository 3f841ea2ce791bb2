"""A problem's splits, each of them one data set or one for each task."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

from mtl_search.training.data.batching import Batching
from mtl_search.training.data.indexed import IndexedSource, OnePassPerEpoch, Passes
from mtl_search.training.data.items import Part, Place
from mtl_search.training.data.source import Reader, Source
from mtl_search.training.data.stream_reader import StreamReader
from mtl_search.training.data.streams import StreamSource
from mtl_search.training.problem import SPLITS, Problem, is_stream
from mtl_search.training.settings import Settings


class Splits:
    """The data of a checked problem, which all its runs share."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._sources: dict[str, list[IndexedSource | StreamSource]] = {
            split: [
                (StreamSource if is_stream(data) else IndexedSource)(data, Place(problem, split, task))
                for task, data in problem.data_sets(split).items()
            ]
            for split in SPLITS
        }

    def sources(self, split: str, tasks: Sequence[str] | None = None) -> list[IndexedSource | StreamSource]:
        """The data sets of a split, or those of them that these tasks read."""
        return [each for each in self._sources[split] if tasks is None or each.place.task in (None, *tasks)]

    def notes(self) -> list[str]:
        return [note for split in SPLITS for source in self.sources(split) for note in source.notes]

    def steps_in_an_epoch(self, settings: Settings) -> int:
        """The same for every run, so that a single-task run sees as much of its task as a joint run does."""
        batching = Batching(settings.batch_size, settings.accumulate)
        sources = self.sources("train")
        steps = settings.steps_per_epoch or max(batching.steps(each.samples()) for each in sources)
        return min(steps, settings.most_batches or steps)

    def training_pair(self, tasks: Sequence[str], device: torch.device, *, augmented: bool = True) -> Part:
        """Two samples of each task, as a step would get them."""
        parts = {}
        for source in self.sources("train", tasks):
            own = _tasks_of(source, tasks)
            parts[source.place.task] = Part(*source.pair(own, device), dict.fromkeys(own, 2))
        joined = _joined(parts, self.problem, tasks)
        return _augmented(self.problem, joined) if augmented else joined

    def in_order(
        self,
        split: str,
        batch_size: int,
        most_batches: int | None,
        tasks: Sequence[str],
        device: torch.device,
    ) -> Iterator[tuple[Any, Any, Sequence[str]]]:
        """Inputs, targets and the tasks that they are for, with each sample once."""
        for source in self.sources(split, tasks):
            own = _tasks_of(source, tasks)
            for batch in source.in_order(batch_size, most_batches, own, device):
                yield *_by_task(source, *batch), own

    def pairs(
        self, split: str, tasks: Sequence[str], device: torch.device
    ) -> Iterator[tuple[Any, Any, Sequence[str]]]:
        """Like `in_order`, with two samples of each data set."""
        for source in self.sources(split, tasks):
            own = _tasks_of(source, tasks)
            yield *_by_task(source, *source.pair(own, device)), own


class Feed:
    """One run's training data, an epoch at a time."""

    def __init__(
        self, splits: Splits, settings: Settings, seed: int, tasks: Sequence[str], device: torch.device
    ) -> None:
        self._problem, self._tasks = splits.problem, tasks
        self.steps_in_an_epoch = splits.steps_in_an_epoch(settings)
        batching = Batching(settings.batch_size, settings.accumulate, self._problem.has_data_by_task)
        self._readers: dict[str | None, Reader] = {}
        for source in splits.sources("train", tasks):
            task, reading = source.place.task, (seed, batching, _tasks_of(source, tasks), device)
            if isinstance(source, StreamSource):
                self._readers[task] = StreamReader(*reading, source.stream, source.place)
            else:
                is_one_pass = task is None and settings.steps_per_epoch is None
                self._readers[task] = (OnePassPerEpoch if is_one_pass else Passes)(*reading, source)

    def epoch(self, epoch: int) -> Iterator[list[Part]]:
        """The parts of each step, augmented."""
        problem, count = self._problem, self.steps_in_an_epoch
        read = {task: reader.steps(epoch * count, count) for task, reader in self._readers.items()}
        steps = read[None] if None in read else self._side_by_side(read)
        return ([_augmented(problem, part) for part in step] for step in steps)

    def _side_by_side(self, read: Mapping[str | None, Iterator[list[Part]]]) -> Iterator[list[Part]]:
        for step in zip(*read.values(), strict=True):
            rows = (zip(read, parts, strict=True) for parts in itertools.zip_longest(*step))
            yield [
                _joined({task: part for task, part in row if part is not None}, self._problem, self._tasks)
                for row in rows
            ]

    def state(self) -> list[dict[str, Any]]:
        return [reader.state() for reader in self._readers.values()]

    def restore(self, states: Sequence[Mapping[str, Any]]) -> None:
        for reader, state in zip(self._readers.values(), states, strict=True):
            reader.restore(state)


def _tasks_of(source: Source, tasks: Sequence[str]) -> Sequence[str]:
    return tasks if source.place.task is None else [source.place.task]


def _by_task(source: Source, inputs: Any, targets: Any) -> tuple[Any, Any]:
    task = source.place.task
    return (inputs, targets) if task is None else ({task: inputs}, {task: targets})


def _joined(parts: Mapping[str | None, Part], problem: Problem, tasks: Sequence[str]) -> Part:
    if None in parts:
        return parts[None]
    sizes = {task: size for part in parts.values() for task, size in part.sizes.items()}
    # A loss with no data of its own, such as a distance between two domains, is over all the samples.
    have_data = problem.data_sets("train")
    return Part(
        {task: part.inputs for task, part in parts.items()},
        {task: part.targets for task, part in parts.items()},
        sizes | {task: sum(sizes.values()) for task in tasks if task not in have_data},
    )


def _augmented(problem: Problem, part: Part) -> Part:
    if problem.augment is None:
        return part
    return Part(*problem.augment((part.inputs, part.targets)), part.sizes)
