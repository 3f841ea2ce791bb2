"""A split of a data set that was decoded into the cache."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from mtl_search.problems.cache import Array, Decoded
from mtl_search.training.data.ahead import Stored, StoredSource


@dataclass(frozen=True, eq=False)
class CachedRows(StoredSource):
    data: Decoded
    rows: Array

    def __len__(self) -> int:
        return len(self.rows)

    def gather(self, indices: Tensor, names: Iterable[str]) -> Stored:
        """These samples of the named arrays."""
        rows = self.rows[indices.numpy()]
        return {name: torch.from_numpy(self.data.arrays[name][rows]) for name in names}
