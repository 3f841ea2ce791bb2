"""The command line of a user's script, and its placeholders."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

SAVED_LOG, SAVED_STATE = "log.json", "checkpoint"
"""In a script's checkpoint: the lines that it had logged, and a copy of its own folder."""

# Not `${name}`, which is Hydra's. Doubled braces stand for single ones.
_PLACEHOLDER = re.compile(r"\$\{[^{}]*\}|\{\{|\}\}|\{([^{}]*)\}")
_FLAG = re.compile(r"--?[A-Za-z].*")


def split_command(text: str) -> list[str]:
    """As a shell would split it, but never inside a placeholder: a task's name may hold spaces."""
    found = [match[0] for match in _PLACEHOLDER.finditer(text)]
    words = shlex.split(_PLACEHOLDER.sub("\0", text.replace("\\\n", " ")))
    return [re.sub("\0", lambda _: found.pop(0), word) for word in words]


@dataclass(frozen=True)
class Command:
    """`spare` fills the placeholders that mean nothing for a run, such as a temperature for equal weights.

    `choices` are the values that a search gives each option.
    """

    words: tuple[str, ...]
    spare: tuple[tuple[str, Any], ...] = ()
    silence_seconds: float | None = None
    splits: tuple[str, ...] = ("val", "test")
    choices: tuple[tuple[str, Sequence[Any]], ...] = ()

    @property
    def placeholders(self) -> set[str]:
        found = (match[1] for word in self.words for match in _PLACEHOLDER.finditer(word))
        return {name for name in found if name is not None}

    def arguments(self, values: Mapping[str, Any]) -> list[str]:
        """Each word stays one argument, whatever its values hold. Only a flag that is off is none."""
        values = {**dict(self.spare), **values}

        def filled(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0] if match[0].startswith("$") else match[0][0]
            value = values[match[1]]
            return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

        arguments = (_PLACEHOLDER.sub(filled, word) for word in self.words)
        return [each for index, each in enumerate(arguments) if each or not self._is_a_flag(index)]

    def _is_a_flag(self, index: int) -> bool:
        """Whether a word that can be empty is a flag such as `--fast` or Hydra's `a=1`, and not a value."""
        choices = dict(self.choices).get(self.words[index][1:-1])
        if choices is None or not index:
            return False
        others = [str(each) for each in choices if each != ""]
        if any(map(_FLAG.fullmatch, others)):
            return True
        if _FLAG.fullmatch(self.words[index - 1]) and "=" not in self.words[index - 1]:
            return False
        return all("=" in each for each in others) if others else any(map(_FLAG.fullmatch, self.words))

    def entries(self, folder: Path) -> list[str]:
        """The Python files and modules that it names, as entries."""
        files = [folder / word for word in self.words if word.endswith(".py") and (folder / word).is_file()]
        modules = [name for flag, name in pairwise(self.words) if flag == "-m"]
        return [f"{place}:" for place in (*files, *modules)]
