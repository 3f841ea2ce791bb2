"""Problems that the user writes: a factory for the built-in trainer, a training function, or a trainer."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, JsonValue

from mtl_search.core.trainer import Direction, Directions, ProblemSource
from mtl_search.spec.problems.base import ProblemSpec, TorchProblemSpec, absolute_entry
from mtl_search.spec.section import Entry, normalise_word


def _read_direction(value: Any) -> Any:
    word = normalise_word(value)
    return word[:3] if word in ("minimize", "minimise", "maximize", "maximise") else word


TaskMetrics = Annotated[
    dict[str, Annotated[Direction, BeforeValidator(_read_direction)]],
    BeforeValidator(lambda metrics: {} if metrics is None else metrics),
]


class FactorySpec(TorchProblemSpec):
    """A function that returns a `Problem`."""

    factory: Entry = Field(description="file.py:name or package.module:name.")
    options: dict[str, JsonValue] = Field({}, description="Keyword arguments of the factory.")

    def directions(self) -> None:
        return None

    def source(self, folder: Path) -> ProblemSource:
        entry = absolute_entry(self.factory, folder)
        return ProblemSource(entry=entry, folder=str(folder), options=self.options, training=self.training())


class OwnLoopSpec(ProblemSpec):
    """A problem that the user's own code trains."""

    metrics: dict[str, TaskMetrics] = Field(
        min_length=1,
        description="Task, then metric, then min or max. A task with no metric is `physics: {}`.",
    )
    options: dict[str, JsonValue] = Field(
        {}, description="`trial.options`, keywords of a trainer, or placeholders of a command."
    )

    def directions(self) -> Directions:
        return self.metrics

    def loop_options(self) -> dict[str, Any]:
        # Only the loop can scale its own losses.
        return {**self.options, "loss_scales": self.loss_scales} if self.loss_scales else self.options


class FunctionSpec(OwnLoopSpec):
    """A function that trains one run, given its `Trial`."""

    function: Entry = Field(description="file.py:name or package.module:name.")

    @property
    def uses_trial(self) -> bool:
        return True

    def source(self, folder: Path) -> ProblemSource:
        entry, options = absolute_entry(self.function, folder), self.loop_options()
        return ProblemSource(
            entry=entry,
            folder=str(folder),
            options=options,
            training=self.training(),
            metrics=self.metrics,
            uses_trial=True,
        )


class TrainerSpec(OwnLoopSpec):
    """A class that follows the `Trainer` protocol."""

    trainer: Entry = Field(description="file.py:Name or package.module:Name.")

    def source(self, folder: Path) -> ProblemSource:
        entry = absolute_entry(self.trainer, folder)
        return ProblemSource(
            entry=entry, folder=str(folder), options=self.loop_options(), metrics=self.metrics
        )
