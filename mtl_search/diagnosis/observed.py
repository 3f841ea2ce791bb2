"""What checks work from: the study, the probes' evidence, and the runs so far."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Self

from mtl_search.core.evidence import Evidence
from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.search.state import Outcome, SearchState
from mtl_search.spec.study import Study

MOST_NAMED = 5


@dataclass(frozen=True)
class Observed:
    """What `check`, a search that has just begun and a finished one all have.

    `asked` are the runs that are wanted so far, in the search's own order, and `runs` those of them with an epoch.
    """

    study: Study
    scoring: Scoring
    evidence: Evidence
    runs: Sequence[RunRecord] = ()
    asked: Sequence[RunConfig] = ()

    @classmethod
    def of(cls, state: SearchState) -> Self:
        runs = [record for key in state.needs if (record := state.records.get(key)) and record.epochs]
        return cls(state.study, state.scoring, state.facts, runs, [need.run for need in state.needs.values()])

    def largest_share(self, kind: Literal["unlabelled", "negative", "near_zero"]) -> dict[str, float]:
        """By task, the largest share of an epoch's batches that were of this kind, if any were."""
        shares: dict[str, float] = {}
        for record in self.runs:
            for task, share in record.batches.get(kind, {}).items():
                shares[task] = max(share, shares.get(task, 0.0))
        return {task: shares[task] for task in self.scoring.directions if shares.get(task)}

    def sensitive_methods(self) -> list[str]:
        """Those that divide by a loss, or take its logarithm."""
        return [name for name, method in self.study.active_methods().items() if method.needs_positive_losses]


def named_outcomes(state: SearchState) -> Iterator[tuple[str, Outcome]]:
    yield from ((f"{SINGLE_TASK} {task}", outcome) for task, outcome in state.baselines.items())
    yield from state.methods.items()
