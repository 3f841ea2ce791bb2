"""One training run, named by its content."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePath
from typing import Any, Final

from mtl_search.core.digest import json_digest

SINGLE_TASK = "single-task"
DEFINITIONS: Final = 2
"""The edition of the methods' definitions. 1 is that of mtl-search 0.1."""

# Left out where they are empty, so that the runs of folder format 1 keep their keys.
_LATER_FIELDS = ("params", "method_class", "method_options")


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """Everything that tells one run of a problem from another.

    `method` is a method's name, or "single-task" where `task` is set. `epochs` is the full length of the
    schedule, also for a run that is stopped early. `temperature` is UW-SO's, and `weights` are scalarization's.
    `options` holds the values from `search.lines` that differ
    from the study's own. `params` has one value from each entry of the method's `grid`, and `method_class` and
    `method_options` are the `class` and the `options` that the study gives the method.

    `definitions` is the study's. All runs of a search have the same, so it is no part of a run's name.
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
    params: Mapping[str, Any] = field(default_factory=dict)
    method_class: str | None = None
    method_options: Mapping[str, Any] = field(default_factory=dict)
    definitions: int = field(default=DEFINITIONS, compare=False, repr=False)

    def as_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "definitions"}
        # Code may move, so its folder is no part of a run.
        fields["method_class"] = self.method_class and PurePath(self.method_class).name
        return {name: value for name, value in fields.items() if value or name not in _LATER_FIELDS}

    @cached_property
    def key(self) -> str:
        """The run's name in a search folder. It is part of the folder format."""
        return json_digest(self.as_dict())[:16]

    def __hash__(self) -> int:
        return hash(self.key)

    def settings(self) -> dict[str, Any]:
        """The searched hyperparameters."""
        optional = {"temperature": self.temperature, "weights": self.weights}
        present = {name: value for name, value in optional.items() if value is not None}
        return {"lr": self.lr, "weight_decay": self.weight_decay, **present, **self.params, **self.options}

    @property
    def owner(self) -> str:
        """The method or the baseline that the run belongs to, as messages name it."""
        return self.method if self.task is None else f"{self.method} {self.task}"

    def describe(self) -> str:
        """One line for messages, such as "ew lr=0.001 weight_decay=0 seed=0"."""
        words = [self.owner]
        for name, value in self.settings().items():
            parts = value.values() if isinstance(value, Mapping) else [value]
            words.append(f"{name}=" + "/".join(f"{p:g}" if isinstance(p, float) else str(p) for p in parts))
        return " ".join([*words, f"seed={self.seed}"])
