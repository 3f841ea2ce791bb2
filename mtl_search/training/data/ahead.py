"""Reading the next batch while this one trains."""

from abc import abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import torch
from torch import Tensor

from mtl_search.training.batches import Batch, BatchSource
from mtl_search.weighting.transfer import pinned, sent

Stored = dict[str, Tensor]


class StoredSource(BatchSource):
    """Samples that travel to the device as they are stored, and are unpacked there."""

    @abstractmethod
    def read(self, indices: Tensor, tasks: Sequence[str]) -> Stored:
        """On the CPU. It may run in another thread, so it must draw no random number."""

    @abstractmethod
    def unpack(self, stored: Stored, tasks: Sequence[str]) -> Batch:
        """The batch, from what `read` gave, which is now on the device."""

    def fetch(self, indices: Tensor, tasks: Sequence[str], device: torch.device) -> Batch:
        return self._arrived(self.read(indices, tasks), tasks, device)

    def fetch_ahead(
        self, batches: Iterable[Tensor], tasks: Sequence[str], device: torch.device
    ) -> Iterator[Batch]:
        """What `fetch` gives for each. A thread reads and pins the one after that which is in use."""

        def ready(indices: Tensor) -> Stored:
            return {name: pinned(each, device) for name, each in self.read(indices, tasks).items()}

        coming: deque[Future[Stored]] = deque()
        with ThreadPoolExecutor(1, "read-ahead") as thread:
            for indices in batches:
                coming.append(thread.submit(ready, indices))
                if len(coming) > 1:
                    yield self._arrived(coming.popleft().result(), tasks, device)
        if coming:
            yield self._arrived(coming.pop().result(), tasks, device)

    def _arrived(self, stored: Stored, tasks: Sequence[str], device: torch.device) -> Batch:
        return self.unpack({name: sent(each, device) for name, each in stored.items()}, tasks)


def as_maps(channels_last: Tensor) -> Tensor:
    """In float32 with the channels second. On a GPU in memory too, as cuDNN follows its input's layout."""
    maps = channels_last.permute(0, 3, 1, 2)
    return maps.float() if maps.is_cpu else maps.to(torch.float32, memory_format=torch.contiguous_format)
