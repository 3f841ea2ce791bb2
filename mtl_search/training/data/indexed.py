"""Data sets that are read by index."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mtl_search.training.batches import BatchSource, TensorSource
from mtl_search.training.data.ahead import StoredSource
from mtl_search.training.data.items import Part
from mtl_search.training.data.loaders import data_loader
from mtl_search.training.data.source import Reader, Source
from mtl_search.training.seeding import CPU, generator


class IndexedSource(Source):
    """A `BatchSource`, or a `Dataset` with `__len__` and `__getitem__`."""

    def samples(self) -> int:
        return len(self.data)

    def in_order(
        self, batch_size: int, most_batches: int | None, tasks: Sequence[str], device: torch.device
    ) -> Iterator[tuple[Any, Any]]:
        return self.load(torch.split(torch.arange(self.samples()), batch_size)[:most_batches], tasks, device)

    def pair(self, tasks: Sequence[str], device: torch.device) -> tuple[Any, Any]:
        return next(self.load([torch.arange(2) % self.samples()], tasks, device))

    def few(self, count: int) -> Iterator[tuple[Any, Any]]:
        size = self.samples()
        for index in range(0, size, max(1, size // count)):
            yield from self.load([torch.tensor([index])], list(self.place.problem.tasks), CPU)

    def load(
        self, batches: Sequence[Tensor], tasks: Sequence[str], device: torch.device
    ) -> Iterator[tuple[Any, Any]]:
        """The inputs and targets at each batch of indices."""
        data, problem, own = self.data, self.place.problem, self.place.task
        if isinstance(data, BatchSource):
            if own is not None:
                tasks = [own]
            elif problem.losses is not None:
                tasks = list(data.targets if isinstance(data, TensorSource) else problem.tasks)
            # Any other source may draw random numbers, so it is read in its turn, once the last step is queued.
            reads_ahead = device.type != "cpu" and type(data).fetch is StoredSource.fetch
            if reads_ahead and isinstance(data, StoredSource):
                fetched = data.fetch_ahead(batches, tasks, device)
            else:
                fetched = (data.fetch(indices, tasks, device) for indices in batches)
            for inputs, targets in fetched:
                yield inputs, targets if own is None else targets.get(own)
            return
        # New workers each time: they take their seeds from the global generator, which makes resuming exact.
        loader = data_loader(
            data,
            batch_sampler=[indices.tolist() for indices in batches],
            collate_fn=self.collate,
            workers=problem.loader_workers if len(batches) > 1 else 0,
            pin_memory=device.type == "cuda",
        )
        for batch in loader:
            yield self.place.unpack(batch, tasks, device)


@dataclass
class Passes(Reader):
    """Each pass has its own order, which follows from the seed and the pass's number."""

    source: IndexedSource

    def steps(self, first: int, count: int) -> Iterator[list[Part]]:
        in_a_pass = self.batching.steps(self.source.samples())
        number, offset = divmod(first, in_a_pass)
        steps: list[Tensor] = []
        while len(steps) < offset + count:
            steps += self._shuffled(generator(self.seed, "order", self.source.place.task, number))
            number += 1
        return self._load(steps[offset : offset + count])

    def _shuffled(self, draws: torch.Generator | None) -> Sequence[Tensor]:
        samples = self.source.samples()
        order = torch.randperm(samples, generator=draws)[: self.batching.usable(samples)]
        return torch.split(order, self.batching.step_size)

    def _load(self, steps: Sequence[Tensor]) -> Iterator[list[Part]]:
        if self.batching.accumulate == 1:
            divided: list[Sequence[Tensor]] = [(indices,) for indices in steps]
        else:
            divided = [torch.split(indices, self.batching.part_sizes(len(indices))) for indices in steps]
        batches = self.source.load([each for step in divided for each in step], self.tasks, self.device)
        for step in divided:
            yield [Part(*next(batches), dict.fromkeys(self.tasks, each.numel())) for each in step]


class OnePassPerEpoch(Passes):
    """Where an epoch is one pass over one data set, its order comes from the generator that the epoch seeds."""

    def steps(self, first: int, count: int) -> Iterator[list[Part]]:
        return self._load(self._shuffled(None)[:count])
