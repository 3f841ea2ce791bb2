"""The results that a search decides on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mtl_search.core.records import Decision, Record
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats, Scoring


class History(Protocol):
    """Recorded results, or assumed ones for a cost estimate."""

    def can_rank(self, run: RunConfig) -> bool:
        """False for a multi-task run until the references are known, unless it is to give them."""

    def has(self, run: RunConfig, until: int, tested: bool) -> bool:
        """Whether the run has got that far, or never will."""

    def score(self, run: RunConfig, until: int) -> float:
        """Lower is better; infinite for a run that diverged or failed."""

    def delta_m(self, run: RunConfig, until: int) -> float:
        """That score with no penalty for a broken limit."""

    def percent(self, run: RunConfig, until: int) -> float:
        """The change in that score that stands for one percent in the run's metrics."""

    def curve(self, run: RunConfig, until: int) -> Floats:
        """Each epoch's own score with no penalty, of a run whose score is finite."""

    def losses(self, run: RunConfig, until: int) -> Floats:
        """Training losses, epoch × task, of a run whose score is finite."""

    def decision(self, question: str) -> Decision | None:
        """The recorded answer, which an earlier release may have given."""

    def propose(self, request: Any) -> list[RunConfig] | None:
        """A sampler's answer to a `sampling.Request`. None where there is no sampler to ask."""


@dataclass(frozen=True)
class Recorded:
    """The results so far. `finds_joint` says that multi-task runs compete to give the references."""

    record: Record
    scoring: Scoring
    proposer: Callable[[Any], list[RunConfig]] | None = None
    finds_joint: bool = False

    def can_rank(self, run: RunConfig) -> bool:
        return run.task is not None or self.scoring.reference is not None or self.finds_joint

    def has(self, run: RunConfig, until: int, tested: bool) -> bool:
        record = self.record.runs.get(run.key)
        if record is None or record.stopped:
            return record is not None
        return record.has_reached(until) and (not tested or record.test(self.scoring) is not None)

    def score(self, run: RunConfig, until: int) -> float:
        return self.record.runs[run.key].score(self.scoring, until)

    def delta_m(self, run: RunConfig, until: int) -> float:
        return self.record.runs[run.key].delta_m(self.scoring, until)

    def percent(self, run: RunConfig, until: int) -> float:
        if self.scoring.is_delta_m(run.task):
            return 1.0
        # A baseline is scored by its one metric, or by the mean logarithm of several.
        return (abs(self.score(run, until)) if len(self.scoring.columns(run.task)) == 1 else 1.0) / 100

    def curve(self, run: RunConfig, until: int) -> Floats:
        return _first(self.record.runs[run.key].delta_m_curve(self.scoring), until)

    def losses(self, run: RunConfig, until: int) -> Floats:
        return _first(self.record.runs[run.key].losses(), until)

    def decision(self, question: str) -> Decision | None:
        return self.record.decisions.get(question)

    def propose(self, request: Any) -> list[RunConfig] | None:
        return None if self.proposer is None else self.proposer(request)


def _first(epochs: Floats, count: int) -> Floats:
    """A run that ended early stays as it was."""
    if len(epochs) >= count:
        return epochs[:count]
    return np.concatenate([epochs, np.repeat(epochs[-1:], count - len(epochs), axis=0)])
