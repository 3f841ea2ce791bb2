"""Follows a running script through its log and its checkpoint folder."""

import time
from contextlib import suppress
from pathlib import Path

from mtl_search.execution.worker.command.log import BadLine, Line, LogReader
from mtl_search.execution.worker.command.process import Script

# A script's line and its checkpoint come in either order. They belong together once both have come and nothing
# has followed for this share of an epoch, or for the longest wait.
_QUIET_SHARE = 0.25
_SHORTEST_QUIET_SECONDS, _LONGEST_QUIET_SECONDS = 0.02, 10.0


class Watch:
    """`first_epoch` is the epoch that the script is expected to begin with."""

    def __init__(self, script: Script, log: LogReader, state: Path, *, first_epoch: int, epochs: int) -> None:
        self._epochs = epochs
        self.script, self._log, self._state = script, log, state
        self.has_ended = False
        self.last_line = self._last_change = time.monotonic()
        self._first_epoch = self._next_epoch = first_epoch
        self._read = 0
        self._files = self._list_state()
        self._new: set[str] = set()
        self._is_paired = False
        self._epoch_seconds = 0.0
        self._repeated: list[Line] = []

    def look(self, lines: list[Line]) -> bool:
        """Add the next line to `lines` if it is of a new epoch. True if the log or the state has changed."""
        has_exited, now = self.script.status() is not None, time.monotonic()
        try:
            line = self._log.next_line(is_complete=has_exited)
        except BadLine as fault:
            raise self.script.error(str(fault)) from None
        files = self._list_state()
        changes = {name for name, is_new in (("line", line), ("state", files != self._files)) if is_new}
        if line is not None:
            self._take(line, lines)
            # The wait for the first line includes its start-up.
            self._epoch_seconds = (now - self.last_line) / (1 if self._read > 1 else 4)
            self.last_line = now
        if changes:
            self._files, self._last_change, self._is_paired = files, now, False
            self._new |= changes
        elif len(self._new) == 2 and now - self._last_change > self._quiet_seconds():
            self._new, self._is_paired = set(), True
        if has_exited and line is None and not self.has_ended:
            self.has_ended = True
            # The first line looked like a repeat, but one is now missing. So it was a new epoch with the same numbers.
            if lines[-1:] == self._repeated and self.script.status() == 0 and len(lines) < self._epochs:
                lines += self._repeated
        return bool(changes)

    def is_between_epochs(self) -> bool:
        """Whether its state is that of its last line. A script that has saved nothing yet can only start again."""
        is_caught_up = time.monotonic() - self._last_change > self._quiet_seconds()
        return self._is_paired or (not self._files and is_caught_up)

    def resuming_advice(self) -> str:
        if not self._first_epoch:
            return ""
        return (
            f" It went on from its checkpoint, after {self._first_epoch} lines. Let it save and flush its line "
            "together, at the end of every epoch, or do without {checkpoint}."
        )

    def _take(self, line: Line, lines: list[Line]) -> None:
        # A first line that is known shows that the checkpoint was older than the log.
        if not self._read and self._first_epoch and lines.count(line) == 1:
            self._next_epoch, self._repeated = lines.index(line), [line]
        if self._next_epoch == len(lines):
            lines.append(line)
        self._read, self._next_epoch = self._read + 1, self._next_epoch + 1

    def _quiet_seconds(self) -> float:
        return min(max(_QUIET_SHARE * self._epoch_seconds, _SHORTEST_QUIET_SECONDS), _LONGEST_QUIET_SECONDS)

    def _list_state(self) -> dict[Path, tuple[int, int]]:
        files = {}
        with suppress(OSError):
            for path in self._state.rglob("*"):
                status = path.lstat()
                files[path] = (status.st_size, status.st_mtime_ns)
        return files
