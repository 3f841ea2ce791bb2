"""One training run, named by its content."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

METHODS = ("ew", "rlw", "dwa", "gls", "imtl-l", "uw", "uw-o", "uw-so", "scalarization")
SINGLE_TASK = "single-task"


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """Everything that tells one run of a problem from another.

    `method` is one of `METHODS`, or "single-task" where `task` is set. `epochs` is the full length of the
    schedule, also for a run that is stopped early. `options` holds the values from `search.lines` that differ
    from the study's own.
    """

    method: str
    lr: float
    weight_decay: float
    seed: int
    epochs: int
    temperature: float | None = None
    weights: Mapping[str, float] | None = None
    task: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def key(self) -> str:
        """The run's name in a search folder. It is part of the folder format."""
        content = json.dumps(self.as_dict(), sort_keys=True)
        return hashlib.sha256(content.encode()).hexdigest()[:16]

    def __hash__(self) -> int:
        return hash(self.key)

    def settings(self) -> dict[str, Any]:
        """The searched hyperparameters."""
        optional = {"temperature": self.temperature, "weights": self.weights}
        present = {name: value for name, value in optional.items() if value is not None}
        return {"lr": self.lr, "weight_decay": self.weight_decay, **present, **self.options}

    def describe(self) -> str:
        """One line for messages, such as "uw-so lr=0.001 weight_decay=0 temperature=5 seed=0"."""
        words = [self.method if self.task is None else f"{self.method} {self.task}"]
        for name, value in self.settings().items():
            parts = value.values() if isinstance(value, Mapping) else [value]
            words.append(f"{name}=" + "/".join(f"{p:g}" if isinstance(p, float) else str(p) for p in parts))
        return " ".join([*words, f"seed={self.seed}"])
