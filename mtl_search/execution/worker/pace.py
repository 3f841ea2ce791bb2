"""Decides when a run is due a checkpoint."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

SHORTEST_SECONDS = 30.0
SHARE = 0.02


@dataclass
class SavingCost:
    """What a worker's last checkpoint took, which is the best guess for the first of its next run."""

    seconds: float = 0.0


class Pace:
    """With no fixed `seconds`, checkpoints are spaced so that all saving takes `SHARE` of the training time."""

    def __init__(self, seconds: float | None, cost: SavingCost) -> None:
        self._seconds, self._cost = seconds, cost
        self._started = self._last_checkpoint = time.monotonic()
        self._spent = self._spent_this_epoch = 0.0

    def begin_epoch(self) -> None:
        self._spent_this_epoch = 0.0

    def is_due(self) -> bool:
        now = time.monotonic()
        if self._seconds is not None:
            return now - self._last_checkpoint >= self._seconds
        trained, waited = now - self._started - self._spent, now - self._last_checkpoint
        expected = max(0.0, self._cost.seconds - self._spent_this_epoch)
        # Best epochs can use up the share by themselves, and a run must not go without checkpoints for that.
        is_affordable = self._spent + expected <= SHARE * trained or expected <= SHARE / 10 * waited
        return waited >= SHORTEST_SECONDS and is_affordable

    @contextmanager
    def saving(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        took = time.monotonic() - started
        self._spent, self._spent_this_epoch = self._spent + took, self._spent_this_epoch + took

    def checkpointed(self) -> None:
        self._last_checkpoint, self._cost.seconds = time.monotonic(), self._spent_this_epoch
