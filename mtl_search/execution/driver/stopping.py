"""Signals and the time limit."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mtl_search.core.durations import seconds_in
from mtl_search.core.errors import InputError, Interrupted

# `timeout` and `make` deliver one signal twice: to the process, and to its group.
_SAME_SIGNAL_SECONDS = 0.02


class ForcedStop(Interrupted):
    """A second signal: stop without waiting for checkpoints."""


class Stop:
    """Says when the search should checkpoint and exit."""

    def __init__(self, max_seconds: float | None = None) -> None:
        self.reason: Interrupted | None = None
        self._deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
        self._last_signal: tuple[int, float] | None = None

    def check(self, longest_epoch: float = 0.0) -> Interrupted | None:
        """The time limit leaves room for the epochs under way and their checkpoints."""
        if self.reason is None and time.monotonic() + 1.5 * longest_epoch >= self._deadline:
            self.reason = Interrupted("Stopped at the time limit.", 128 + signal.SIGTERM)
        return self.reason

    @contextmanager
    def listening(self) -> Iterator[None]:
        is_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main_thread else ()
        previous = {number: signal.signal(number, self._on_signal) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _on_signal(self, number: int, _: object) -> None:
        message, now = f"Interrupted by {signal.Signals(number).name}.", time.monotonic()
        earlier, self._last_signal = self._last_signal, (number, now)
        if earlier is None:
            self.reason = Interrupted(message, 128 + number)
        elif earlier[0] != number or now - earlier[1] > _SAME_SIGNAL_SECONDS:
            raise ForcedStop(message, 128 + number)


def parse_duration(value: str | float) -> float:
    if (seconds := seconds_in(str(value))) <= 0:
        raise InputError(
            f"--max-time: expected seconds, or a time such as 45m, 1h30m or 11:50:00, found {value!r}"
        )
    return seconds
