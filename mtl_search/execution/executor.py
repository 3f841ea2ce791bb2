"""What the driver asks of an executor, and the log that both write to."""

from dataclasses import dataclass, field
from typing import Protocol

from mtl_search.core.trainer import ProblemInfo
from mtl_search.execution.messages import Event, Segment


class Log(Protocol):
    """Where remarks for the user go."""

    def note(self, message: str) -> None: ...
    def warn(self, message: str) -> None: ...


@dataclass(frozen=True)
class Worker:
    """A slot for one run at a time, whose process may be replaced. Those of one `device` share its memory."""

    name: str
    host: str = field(default="", compare=False)
    device: str = field(default="", compare=False)


class Executor(Protocol):
    """Runs segments somewhere. Each submitted segment ends in exactly one `Ended` or `Crashed`.

    An `MtlSearchError` in a worker, such as bad input or a full disk, is raised again by `poll`.
    """

    def describe(self) -> ProblemInfo | None:
        """Have one worker load the problem. Waits briefly, and returns None until it has."""

    def workers(self) -> list[Worker]:
        """Those that are there now: training, free, loading the problem or suspended."""

    def free_workers(self) -> list[Worker]: ...

    def submit(self, segment: Segment, worker: Worker | None = None) -> None:
        """To this free worker, or to any."""

    def suspend(self, worker: Worker, seconds: float) -> None:
        """End the process of a worker that has no run, which frees its memory. Start another after `seconds`."""

    def poll(self, timeout: float) -> list[Event]:
        """The events so far, waiting up to `timeout` seconds for the first."""

    def pause(self) -> None:
        """Ask every running segment to checkpoint and end after its current epoch."""

    def close(self) -> None:
        """Stop all work now."""
