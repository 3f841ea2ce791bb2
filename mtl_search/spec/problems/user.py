"""Problems that the user writes: a factory for the built-in trainer, or a training loop."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue

from mtl_search.core.trainer import Direction, Directions, ProblemSource
from mtl_search.spec.problems.base import ProblemSpec, TorchProblemSpec, absolute
from mtl_search.spec.section import normalise_word


def _check_entry(entry: str) -> str:
    place, _, name = entry.rpartition(":")
    if not place or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f"expected `file.py:Name` or `package.module:Name`, found {entry!r}")
    return entry


def _read_direction(value: Any) -> Any:
    word = normalise_word(value)
    return word[:3] if word in ("minimize", "minimise", "maximize", "maximise") else word


Entry = Annotated[str, AfterValidator(_check_entry)]
TaskMetrics = Annotated[
    dict[str, Annotated[Direction, BeforeValidator(_read_direction)]], Field(min_length=1)
]


def entry_file(entry: str, folder: Path) -> Path | None:
    """The file that an entry names, or None where it names a module."""
    place = entry.rpartition(":")[0]
    return absolute(place, folder) if place.endswith(".py") else None


def _resolve(entry: str, folder: Path) -> str:
    file = entry_file(entry, folder)
    return entry if file is None else f"{file}:{entry.rpartition(':')[2]}"


class FactorySpec(TorchProblemSpec):
    """A function that returns a `Problem`."""

    factory: Entry
    options: dict[str, JsonValue] = Field({}, description="Keyword arguments of the factory.")

    def directions(self) -> None:
        return None

    def source(self, folder: Path) -> ProblemSource:
        entry = _resolve(self.factory, folder)
        return ProblemSource(entry=entry, folder=str(folder), options=self.options, training=self.training())


class TrainerSpec(ProblemSpec):
    """A class that follows the `Trainer` protocol."""

    trainer: Entry
    metrics: dict[str, TaskMetrics] = Field(min_length=1, description="Task, then metric, then min or max.")
    options: dict[str, JsonValue] = Field({}, description="Keyword arguments of the trainer.")

    def directions(self) -> Directions:
        return self.metrics

    def source(self, folder: Path) -> ProblemSource:
        # Only the loop can scale its own losses.
        options = {**self.options, "loss_scales": self.loss_scales} if self.loss_scales else self.options
        entry = _resolve(self.trainer, folder)
        return ProblemSource(entry=entry, folder=str(folder), options=options, metrics=self.metrics)
