"""What is known about a search's runs."""

import math
import sys
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats, Scoring
from mtl_search.core.trainer import MetricValues

BatchLog = Mapping[str, Mapping[str, float]]
"""What an epoch's mean losses hide, by kind and then by task. `Trainer` lists the kinds."""

PRICE = "price of "
"""How the name of a measurement begins that says what a method costs."""
UNSCORED = sys.float_info.max
"""The score of a run that has not diverged, but has had a metric of NaN in every epoch so far."""


class Epoch(NamedTuple):
    """One epoch's report. Values follow the order of `Scoring.tasks`, and `val` that of `Scoring.columns`."""

    losses: list[float]
    val: list[float]
    seconds: float
    weights: list[float]
    weighted_losses: list[float]
    batches: BatchLog | None = None


class Tested(NamedTuple):
    """Test metrics, the epoch they were taken at, and the `Scoring.selector` that chose it.

    Where there is no test split, they are that epoch's validation metrics.
    """

    metrics: MetricValues
    epoch: int
    selector: str
    on_validation: bool = False


@dataclass
class RunRecord:
    """A run's results so far. Times are Unix seconds, and curves are kept flat, at 8 bytes a value."""

    run: RunConfig
    stage: str = ""
    started: float = 0.0
    updated: float = 0.0
    epochs: int = 0
    flat_seconds: "array[float]" = field(default_factory=lambda: array("d"))
    flat_losses: "array[float]" = field(default_factory=lambda: array("d"))
    flat_val: "array[float]" = field(default_factory=lambda: array("d"))
    tested: Tested | None = None
    diverged: bool = False
    failure: str | None = None
    ended_early: bool = False
    """Whether the user's code ended it before its full length, as early stopping does."""
    batches: dict[str, dict[str, float]] = field(default_factory=dict)
    """The largest of each number in its epochs' `BatchLog`s."""
    _curve: tuple[str, Floats] | None = field(default=None, repr=False, compare=False)

    @property
    def seconds(self) -> float:
        return sum(self.flat_seconds)

    @property
    def stopped(self) -> bool:
        """Whether the run can train no further."""
        return self.diverged or self.failure is not None

    def has_reached(self, epochs: int) -> bool:
        return self.epochs >= epochs or self.ended_early

    def append(self, epoch: Epoch) -> None:
        self.flat_losses.extend(epoch.losses)
        self.flat_val.extend(epoch.val)
        self.flat_seconds.append(epoch.seconds)
        self.epochs += 1
        for kind, by_task in (epoch.batches or {}).items():
            for task, value in by_task.items():
                kept = self.batches.setdefault(kind, {})
                kept[task] = max(value, kept.get(task, value))
        self._curve = None

    def clear_epochs(self) -> None:
        self.epochs, self.batches, self._curve = 0, {}, None
        del self.flat_seconds[:], self.flat_losses[:], self.flat_val[:]

    def losses(self) -> Floats:
        """Epoch × task."""
        return np.array(self.flat_losses).reshape(self.epochs, -1)

    def val(self) -> Floats:
        """Epoch × metric."""
        return np.array(self.flat_val).reshape(self.epochs, -1)

    def curve(self, scoring: Scoring) -> Floats:
        """The score at each epoch."""
        if not self.epochs:
            return np.zeros(0)
        if self._curve is None or self._curve[0] != scoring.key:
            self._curve = (scoring.key, scoring.curve(self.run.task, self.val()))
        return self._curve[1]

    def delta_m_curve(self, scoring: Scoring) -> Floats:
        """`curve` as it is reported: with no penalty for a broken limit."""
        if self.epochs and scoring.is_limited(self.run.task):
            return scoring.delta_m_curve(None, self.val())
        return self.curve(scoring)

    def score(self, scoring: Scoring, until: int) -> float:
        """The score over the first `until` epochs: infinite where the run diverged or failed within them."""
        if not self.has_reached(until) or (self.diverged and until == self.epochs):
            return math.inf
        if self.stopped and until == self.run.epochs:
            return math.inf
        if not len(chosen := self._chosen_within(scoring, until)):
            return UNSCORED
        if len(chosen) > 1 and scoring.is_limited(self.run.task):
            # A limit holds for the mean of the epochs, not for each.
            return float(scoring.curve(None, self.val()[chosen].mean(axis=0, keepdims=True))[0])
        score = scoring.score(self.curve(scoring)[chosen])
        return UNSCORED if score is None else score

    def delta_m(self, scoring: Scoring, until: int) -> float:
        """`score` as it is reported: of the same epochs, with no penalty for a broken limit."""
        score = self.score(scoring, until)
        if score >= UNSCORED or not scoring.is_limited(self.run.task):
            return score
        return float(self.delta_m_curve(scoring)[self._chosen_within(scoring, until)].mean())

    def _chosen_within(self, scoring: Scoring, until: int) -> NDArray[np.intp]:
        return self.chosen(scoring) if until >= self.epochs else scoring.chosen(self.curve(scoring)[:until])

    def chosen(self, scoring: Scoring) -> NDArray[np.intp]:
        """The epochs that the whole run is scored by."""
        if scoring.keeps_tested_epoch and self.tested:
            return np.array([self.tested.epoch])
        return scoring.chosen(self.curve(scoring))

    def best_epoch(self, scoring: Scoring) -> int:
        """The last of the `chosen` epochs, or -1."""
        return int(self.chosen(scoring).max(initial=-1))

    def chosen_val(self, scoring: Scoring) -> dict[str, dict[str, float]]:
        """The validation metrics of the best epoch, or their mean over the last epochs."""
        return scoring.nest(self.run.task, self.chosen_row(scoring))

    def chosen_row(self, scoring: Scoring) -> Floats:
        row: Floats = self.val()[self.chosen(scoring)].mean(axis=0)
        return row

    def finite_test(self, scoring: Scoring) -> MetricValues | None:
        test = self.test(scoring)
        is_finite = test and all(math.isfinite(value) for each in test.values() for value in each.values())
        return test if is_finite else None

    def test(self, scoring: Scoring) -> MetricValues | None:
        """The test metrics, unless a new reference or goal has since moved the best epoch."""
        if self.tested is None or self.stopped:
            return None
        metrics, epoch, selector, _ = self.tested
        if selector == scoring.selector(self.run.task) or epoch == self.best_epoch(scoring):
            return metrics
        return None


class Decision(NamedTuple):
    """How a stage ended: its winner, if any run was left, and the runs that it began, in order.

    Each run comes with the epoch that each step of the strategy took it to.
    """

    winner: RunConfig | None
    runs: list[tuple[RunConfig, dict[str, int]]]


@dataclass(frozen=True)
class Stint:
    """A worker's time on a run, in Unix seconds, in which it trained epochs `first_epoch` to `end_epoch` - 1."""

    run: str
    worker: str
    started: float
    ended: float
    first_epoch: int
    end_epoch: int


@dataclass
class Record:
    """All that a search has learnt: its runs by their keys, and its decisions by the questions that they answer.

    `measurements` are what a strategy has read off the record once, by their names.
    """

    runs: dict[str, RunRecord] = field(default_factory=dict)
    decisions: dict[str, Decision] = field(default_factory=dict)
    measurements: dict[str, Any] = field(default_factory=dict)
    stints: dict[int, Stint] = field(default_factory=dict)
