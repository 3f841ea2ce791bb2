"""What the driver asks of an executor, and whom both tell of their progress."""

from typing import Protocol

from mtl_search.core.trainer import ProblemInfo
from mtl_search.execution.messages import Event, Segment


class Log(Protocol):
    """Where remarks for the user go."""

    def note(self, message: str) -> None: ...
    def warn(self, message: str) -> None: ...


class Executor(Protocol):
    """Runs segments somewhere. Each submitted segment ends in exactly one `Ended` or `Crashed`.

    An `MtlSearchError` in a worker, such as bad input or a full disk, is raised again by `poll`.
    """

    def describe(self) -> ProblemInfo | None:
        """Have one worker load the problem. Waits briefly, and returns None until it has."""

    def workers(self) -> int:
        """How many workers there are now."""

    def free_workers(self) -> int: ...

    def submit(self, segment: Segment) -> None: ...

    def poll(self, timeout: float) -> list[Event]:
        """The events so far, waiting up to `timeout` seconds for the first."""

    def pause(self) -> None:
        """Ask every running segment to checkpoint and end after its current epoch."""

    def close(self) -> None:
        """Stop all work now."""
