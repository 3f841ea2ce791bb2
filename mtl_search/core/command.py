"""The command line of a user's script, and its placeholders."""

import json
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

SAVED_LOG, SAVED_STATE = "log.json", "checkpoint"
"""In a script's checkpoint: the lines that it had logged, and a copy of its own folder."""

# Not `${name}`, which is Hydra's. Doubled braces stand for single ones.
_PLACEHOLDER = re.compile(r"\$\{[^{}]*\}|\{\{|\}\}|\{([^{}]*)\}")


def split_command(text: str) -> list[str]:
    """As a shell would split it, but never inside a placeholder: a task's name may hold spaces."""
    found = [match[0] for match in _PLACEHOLDER.finditer(text)]
    words = shlex.split(_PLACEHOLDER.sub("\0", text.replace("\\\n", " ")))
    return [re.sub("\0", lambda _: found.pop(0), word) for word in words]


@dataclass(frozen=True)
class Command:
    """`spare` fills the placeholders that mean nothing for a run, such as a temperature for equal weights."""

    words: tuple[str, ...]
    spare: tuple[tuple[str, Any], ...] = ()
    silence_seconds: float | None = None
    splits: tuple[str, ...] = ("val", "test")

    @property
    def placeholders(self) -> set[str]:
        found = (match[1] for word in self.words for match in _PLACEHOLDER.finditer(word))
        return {name for name in found if name is not None}

    def arguments(self, values: Mapping[str, Any]) -> list[str]:
        """Each word stays one argument, whatever its values hold."""
        values = {**dict(self.spare), **values}

        def filled(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0] if match[0].startswith("$") else match[0][0]
            value = values[match[1]]
            return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

        return [_PLACEHOLDER.sub(filled, word) for word in self.words]

    def entries(self, folder: Path) -> list[str]:
        """The Python files and modules that it names, as entries."""
        files = [folder / word for word in self.words if word.endswith(".py") and (folder / word).is_file()]
        modules = [name for flag, name in pairwise(self.words) if flag == "-m"]
        return [f"{place}:" for place in (*files, *modules)]
