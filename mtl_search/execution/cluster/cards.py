"""Spreads the Dask workers of a machine over the GPUs that they see."""

import threading
from collections import Counter
from collections.abc import Hashable, Sequence

from mtl_search.execution.devices import Placement


class SharedCards:
    """Thread-safe, since each connection calls it from its own thread."""

    def __init__(self) -> None:
        self._taken: dict[Hashable, tuple[str, str | None]] = {}
        self._lock = threading.Lock()

    def take(self, taker: Hashable, machine: str, placements: Sequence[Placement]) -> Placement:
        """The least used of `placements`. It replaces any that `taker` had."""
        with self._lock:
            self._taken.pop(taker, None)
            users = Counter(self._taken.values())
            placement = min(placements, key=lambda each: users[machine, each.card])
            self._taken[taker] = (machine, placement.card)
        return placement

    def release(self, taker: Hashable) -> None:
        with self._lock:
            self._taken.pop(taker, None)
