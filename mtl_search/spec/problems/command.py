"""A problem that is a script of the user's own."""

import re
import shlex
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from mtl_search.core.command import Command, split_command
from mtl_search.core.trainer import ProblemSource
from mtl_search.spec.problems.user import OwnLoopSpec
from mtl_search.spec.section import error_at

_SHELL_OPERATOR = re.compile(r"[|&;]+|\d?[<>]+.*")


class CommandSpec(OwnLoopSpec):
    """A script that calls `get_trial`, or that appends a line of JSON to `{log}` after each epoch."""

    command: str | list[str] = Field(description="With placeholders such as {lr}. No shell runs it.")

    @model_validator(mode="after")
    def _needs_no_shell(self) -> Self:
        try:
            words = self.parsed().words
            # Here a quoted word keeps its quotes, and so is no operator.
            bare = shlex.split(self.command, posix=False) if isinstance(self.command, str) else []
        except ValueError as error:
            raise error_at("command", message=f"{str(error).lower()}. Check its quotes.") from None
        if not words or any("\0" in word for word in words):
            raise error_at("command", message="expected a command such as `python train.py --log {log}`")
        for word in filter(_SHELL_OPERATOR.fullmatch, bare):
            message = f"`{word}` needs a shell, and the command has none. Put it into a script, and run that."
            raise error_at("command", message=message)
        if re.match(r"\w+=", words[0]):
            raise error_at("command", message=f"no shell runs it. Begin with `env {words[0]}`.")
        return self

    def parsed(self) -> Command:
        return Command(tuple(split_command(self.command) if isinstance(self.command, str) else self.command))

    @property
    def uses_trial(self) -> bool:
        return "log" not in self.parsed().placeholders

    @property
    def restarts(self) -> bool:
        return not self.uses_trial and "checkpoint" not in self.parsed().placeholders

    def source(self, folder: Path) -> ProblemSource:
        return ProblemSource(
            entry="",
            folder=str(folder),
            options=self.loop_options(),
            training=self.training(),
            metrics=self.metrics,
            command=self.parsed(),
            uses_trial=self.uses_trial,
        )
