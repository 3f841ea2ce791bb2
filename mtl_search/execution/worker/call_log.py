"""Notes which of a trainer's calls have worked, and which one raised."""

from collections.abc import Iterator
from contextlib import contextmanager

from mtl_search.execution.messages import Call


class CallLog:
    def __init__(self) -> None:
        self.passed: set[Call] = set()
        self.current: Call | None = None

    @contextmanager
    def during(self, call: Call) -> Iterator[None]:
        self.current = call
        yield
        self.current = None
        self.passed.add(call)
