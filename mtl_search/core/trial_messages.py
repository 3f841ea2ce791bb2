"""What a worker and the `Trial` in the user's training code tell each other.

The worker assigns a run. The trial answers each epoch with `Reported`, and then obeys `Save` until it gets `GoOn` or
`Finish`, or is paused. Its last word is `Finished`. In place of any answer it may send an error.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, Self

from mtl_search.core.records import BatchLog
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Directions, MetricValues, ProblemSource

ADDRESS_VARIABLE = "MTL_SEARCH_TRIAL"
"""In a script's environment: the path of its worker's socket."""


def model_file(index: int) -> str:
    """In a checkpoint: the state dict of the module that has this place among those handed to `epochs`."""
    return f"model-{index + 1}.pt" if index else "model.pt"


class Paused(SystemExit):
    """Unwinds the user's code once its checkpoint is safe. `except Exception` lets it pass."""


class Link(Protocol):
    """The trial's end of the line."""

    def send(self, message: object) -> None: ...

    def receive(self) -> Any:
        """Raises `Paused` once the worker wants no more."""


@dataclass(frozen=True, kw_only=True)
class Assignment:
    """`methods` has a run of each of the study's methods. `resume` is the checkpoint to go on from."""

    run: RunConfig
    device: str
    metrics: Directions = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    loss_scales: Mapping[str, float] = field(default_factory=dict)
    at_features: bool = False
    methods: tuple[RunConfig, ...] = ()
    is_tested: bool = False
    reports_test: bool = False
    """Under the fixed protocol, each epoch's report is of the test split."""
    resume: Path | None = None

    @classmethod
    def of(cls, source: ProblemSource, run: RunConfig, device: str) -> Self:
        options = dict(source.options)
        scales, metrics = options.pop("loss_scales", {}), source.metrics or {}
        return cls(
            run=run,
            device=device,
            metrics=metrics,
            options=options,
            loss_scales=scales,
            at_features=source.training.get("gradients") == "features",
            methods=source.methods,
        )


@dataclass(frozen=True, kw_only=True)
class Reported:
    """One epoch of one of `ranks` processes. It has no `losses` if the loop was left before its report.

    `fault` says why the run has crashed although its code went on.
    """

    losses: Mapping[str, float] | None = None
    metrics: MetricValues = field(default_factory=dict)
    weighting_log: BatchLog = field(default_factory=dict)
    batch_log: BatchLog = field(default_factory=dict)
    seconds: float = 0.0
    has_left: bool = False
    fault: str | None = None
    rank: int = 0
    ranks: int = 1


@dataclass(frozen=True)
class Save:
    """It is answered with itself."""

    folder: Path


@dataclass(frozen=True)
class GoOn:
    """Train the next epoch."""


@dataclass(frozen=True)
class Finish:
    """Run the code after the loop. `best` is the checkpoint to score on test, if the run is scored."""

    best: Path | None = None


@dataclass(frozen=True)
class Finished:
    test: MetricValues | None
