"""The lines of JSON that a script appends to its log."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mtl_search.core.trainer import Directions

Line = dict[str, Any]

_FORM = '{"losses": {TASK: number}, "val": {TASK: {METRIC: number}}, "test": {...}}'


class BadLine(Exception):
    """Its message completes "The script ..."."""


class LogReader:
    """`metrics` are those of the run's own tasks, and every line must have them for each of `splits`.

    A script whose first line has no `test` has no test split.
    """

    def __init__(self, file: Path, metrics: Directions, splits: tuple[str, ...]) -> None:
        self._file, self._metrics, self._splits = file, metrics, splits
        self._offset, self._is_first = 0, True
        file.write_bytes(b"")

    def next_line(self, *, is_complete: bool) -> Line | None:
        """Until the log `is_complete`, a line without its end is still being written."""
        with self._file.open("rb") as log:
            log.seek(self._offset)
            for text in log:
                if not text.endswith(b"\n") and not is_complete:
                    break
                self._offset += len(text)
                if text.strip():
                    return self._parse(text)
        return None

    def _parse(self, text: bytes) -> Line:
        shown = f"{text.decode(errors='replace').strip():.300}"
        try:
            found = json.loads(text)
        except ValueError:
            kind = "a line that is not JSON" if text.endswith(b"\n") else "a partial line"
            raise BadLine(f"wrote {kind} to its log: {shown}. Each epoch's line is {_FORM}.") from None

        def number(*path: str) -> float:
            value = found
            for name in path:
                if not isinstance(value, Mapping) or name not in value:
                    raise BadLine(
                        f"wrote a line with no `{'.'.join(path)}`: {shown}. Each epoch's line is {_FORM}."
                    )
                value = value[name]
            # Strict JSON has no NaN, and its writers put null.
            if value is not None and type(value) not in (int, float):
                raise BadLine(f"wrote {value!r:.60} for `{'.'.join(path)}`, where a number belongs.")
            return math.nan if value is None else float(value)

        if self._is_first and isinstance(found, Mapping) and "test" not in found and "val" in self._splits:
            self._splits = ("val",)
        self._is_first = False
        line: Line = {"losses": {task: number("losses", task) for task in self._metrics}}
        for split in self._splits if all(map(math.isfinite, line["losses"].values())) else ():
            line[split] = {
                task: {name: number(split, task, name) for name in each}
                for task, each in self._metrics.items()
            }
        return line
