"""The protocol through which the search sees training."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol

from mtl_search.core.command import Command
from mtl_search.core.evidence import Evidence
from mtl_search.core.run_config import DEFINITIONS, RunConfig

Split = Literal["val", "test"]
Direction = Literal["min", "max"]
Directions = Mapping[str, Mapping[str, Direction]]
"""Task -> metric -> which way is better."""
MetricValues = Mapping[str, Mapping[str, float]]
"""Task -> metric -> value."""


class StoppedEarly(Exception):
    """In place of another epoch: the user's code has ended the run, and the epochs so far count."""


class Trainer(Protocol):
    """One run of one model at epoch 0, built as `Trainer(run, device, **options)` and seeded by `run.seed`.

    `device` is text such as `cpu` or `cuda:0`. A worker builds many trainers, so load data once, outside of them.
    Three further methods are optional:

    - `save_later()` copies the state in memory, and returns a function that writes that copy as `save` would. Few
      best epochs then need to be written.
    - `weighting_log()` returns the last epoch's means for the report, as
      `{"weights": {task: value}, "weighted_losses": {task: value}}`.
    - `batch_log()` returns `{kind: {task: number}}` of the last epoch for the warnings: the shares of batches that
      were `unlabelled` (the loss was NaN, and was left out), `negative` or `near_zero`; and in an epoch that
      diverged, the step at which each loss was `first_nan`, and 1 for a task with a `nan_gradient`.
    """

    def train_epoch(self, epoch: int) -> Mapping[str, float]:
        """Train the epoch with this index, from 0, and return each task's mean unweighted loss.

        One that is NaN or infinite ends the run as diverged.
        """

    def evaluate(self, split: Split) -> MetricValues | None:
        """Score the model on "val" or "test", with every metric of the study, and leave training as it was.

        It may follow `load` directly. None for "test" says that there is no such split.
        """

    def save(self, folder: Path) -> None:
        """Write all that training needs to go on into an existing, empty folder."""

    def load(self, folder: Path) -> None:
        """Restore what `save` wrote, perhaps on another device, or in a trainer that has trained further.

        The folder may be deleted afterwards.
        """


@dataclass(frozen=True, kw_only=True)
class ProblemSource:
    """How a worker builds the problem. Paths are absolute.

    `entry` is "file.py:name" or "package.module:name": a trainer class where `metrics` is declared with it,
    otherwise a factory for the built-in trainer. `options` are its keyword arguments, and `training` holds
    the options of the built-in trainer or a trial. `methods` has a run of each method that the workers must be able
    to build, with its `method_class` as an entry. A `command` takes the place of `entry`. `lines` are the
    values that the search will give the options. `slow_probes` adds the probes that only `check` has time for.
    With `uses_trial`, the entry is a function of a `Trial`, or the command a script that gets one.
    """

    entry: str
    folder: str
    options: Mapping[str, Any] = field(default_factory=dict)
    training: Mapping[str, Any] = field(default_factory=dict)
    metrics: Directions | None = None
    methods: tuple[RunConfig, ...] = ()
    command: Command | None = None
    lines: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    slow_probes: bool = False
    uses_trial: bool = False
    definitions: int = DEFINITIONS

    def entries(self) -> list[str]:
        """All of the user's code that is named."""
        own = [self.entry] if self.command is None else self.command.entries(Path(self.folder))
        return list(dict.fromkeys([*own, *(run.method_class for run in self.methods if run.method_class)]))


@dataclass(frozen=True, kw_only=True)
class ProblemInfo:
    """What a worker learns by loading the problem.

    `fingerprint` changes when the data does, `notes` say what was read, and `code` maps each of the user's
    source files to a digest. `sample` is a digest of a few data points, which may differ between machines.
    `versions` are those of Python and the packages on the worker. `facts` are what the probes found. A later
    release may find more in the same problem, so they take no part in comparing two of these.
    """

    metrics: Directions
    fingerprint: str | None = None
    notes: tuple[str, ...] = ()
    code: Mapping[str, str] = field(default_factory=dict)
    sample: str | None = None
    versions: Mapping[str, str] = field(default_factory=dict)
    facts: Evidence = field(default_factory=Evidence, compare=False)


class Host(ABC):
    """A loaded problem, which lives as long as its worker and makes that worker's trainers."""

    @abstractmethod
    def describe(self) -> ProblemInfo:
        """Load and check the data. Raises `InputError` where it is bad."""

    def probe(self, source: ProblemSource) -> Evidence:
        """What the problem shows before it trains: nothing, unless its data or its network can be reached."""
        return Evidence()

    @abstractmethod
    def trainer(self, run: RunConfig, device: str) -> Trainer:
        """A new trainer at epoch 0."""
