"""The results that a search decides on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats, Scoring


class Evidence(Protocol):
    """Recorded results, or assumed ones for a cost estimate."""

    def can_rank(self, run: RunConfig) -> bool:
        """False for a multi-task run until the baselines are known."""

    def has(self, run: RunConfig, until: int, tested: bool) -> bool:
        """Whether the run has got that far, or never will."""

    def score(self, run: RunConfig, until: int) -> float:
        """Lower is better; infinite for a run that diverged or failed."""

    def losses(self, run: RunConfig, until: int) -> Floats:
        """Training losses, epoch × task, of a run whose score is finite."""


@dataclass(frozen=True)
class Recorded:
    """The results so far."""

    records: Mapping[str, RunRecord]
    scoring: Scoring

    def can_rank(self, run: RunConfig) -> bool:
        return run.task is not None or self.scoring.reference is not None

    def has(self, run: RunConfig, until: int, tested: bool) -> bool:
        record = self.records.get(run.key)
        if record is None or record.stopped:
            return record is not None
        return record.test(self.scoring) is not None if tested else record.epochs >= until

    def score(self, run: RunConfig, until: int) -> float:
        return self.records[run.key].score(self.scoring, until)

    def losses(self, run: RunConfig, until: int) -> Floats:
        return self.records[run.key].losses()[:until]
