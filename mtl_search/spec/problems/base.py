"""What all `problem` sections have in common."""

from abc import abstractmethod
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from mtl_search.core.entries import entry_file
from mtl_search.core.methods import Earlier
from mtl_search.core.trainer import Directions, ProblemSource
from mtl_search.spec.section import WORD, Count, Positive, Section


def absolute(path: str, folder: Path) -> Path:
    return (folder / Path(path).expanduser()).absolute()


def absolute_entry(entry: str, folder: Path) -> str:
    file = entry_file(entry)
    return entry if file is None else f"{absolute(str(file), folder)}:{entry.rpartition(':')[2]}"


class ProblemSpec(Section):
    """A problem as the study file names it."""

    loss_scales: dict[str, Positive] = Field(
        {},
        description="A factor on each named task's loss, before the weighting. Recorded losses include it, and "
        "single-task runs do not get it.",
    )
    gradients: Annotated[Literal["parameters", "features"], WORD] = Field(
        "parameters",
        exclude_if=lambda gradients: gradients == "parameters",
        description="Where gradient methods take each task's gradient: the shared parameters or features.",
    )

    path_fields: ClassVar[tuple[str, ...]] = ()
    """Fields that say where data lies. The data's fingerprint stands for them when studies are compared."""
    reading_fields: ClassVar[tuple[str, ...]] = ()
    """Fields that say only how a file is written. The fingerprint stands for them too."""
    earlier: ClassVar[Earlier | None] = None
    paper: ClassVar[str | None] = None
    """The key in `report/references.bib` of the paper that set the problem up."""

    @property
    def restarts(self) -> bool:
        """Whether a paused run has to train its first epochs again."""
        return False

    @property
    def uses_trial(self) -> bool:
        """Whether the user's code trains through a `Trial`."""
        return False

    @property
    def weighs_with_our_code(self) -> bool:
        """If not, the user's code has its own version of each method."""
        return self.uses_trial or isinstance(self, TorchProblemSpec)

    @property
    def features_fault(self) -> str | None:
        """Why the gradients cannot be taken at the features, if the study alone shows that."""
        return None if self.uses_trial else "this code calls its method itself. Use `trial.weigh` in it"

    def training(self) -> dict[str, Any]:
        """What the built-in trainer or a trial is told."""
        return self.model_dump(mode="json", include={"gradients"})

    @abstractmethod
    def directions(self) -> Directions | None:
        """Each task's metrics, or None where only loading the problem can tell."""

    @abstractmethod
    def source(self, folder: Path) -> ProblemSource:
        """How to build the problem, for a study file in `folder`."""


class Schedule(Section):
    """A step schedule for the learning rate."""

    every: Count | None = Field(
        None, description="Epochs between steps. Default: a quarter of `epochs`, rounded up."
    )
    factor: Annotated[Positive, Field(le=1)] = Field(
        0.5, description="What the learning rate is multiplied by."
    )


class TorchProblemSpec(ProblemSpec):
    """A problem for the built-in trainer."""

    batch_size: Count | None = Field(
        None,
        description="Default: the problem's own. A last training batch of one sample is left out, as batch norm "
        "cannot train on it.",
    )
    accumulate: Count = Field(1, description="Batches in one optimiser step.")
    steps_per_epoch: Count | None = Field(
        None, description="Optimiser steps. Default: one pass over the data."
    )
    clip_grad_norm: Positive | None = Field(None, description="The largest norm of a step's gradient.")
    schedule: Schedule = Schedule()
    mixed_precision: bool = Field(
        False,
        description="Runs the network and `Problem.losses` in bfloat16. A `Task.loss` and the metrics stay in float32.",
    )
    compile: bool = Field(False, description="Passes the network through `torch.compile`.")

    @property
    def features_fault(self) -> str | None:
        return "a compiled network hides its features. Set `compile: false`" if self.compile else None

    def training(self) -> dict[str, Any]:
        return self.model_dump(mode="json", include=set(TorchProblemSpec.model_fields))


class BuiltInSpec(TorchProblemSpec):
    """A `kind` of problem. The fields that a subclass adds are its factory's keyword arguments."""

    factory: ClassVar[str]

    def source(self, folder: Path) -> ProblemSource:
        options = self.model_dump(mode="json", exclude={"kind", *TorchProblemSpec.model_fields})
        for name in self.path_fields:
            if options[name] is not None:
                options[name] = str(absolute(options[name], folder))
        return ProblemSource(
            entry=self.factory, folder=str(folder), options=options, training=self.training()
        )
