"""A search at one moment: its results so far and what follows from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.search.bracket import Need
from mtl_search.search.decision import Decision
from mtl_search.spec.study import Study

RunStatus = Literal["running", "complete", "pruned", "diverged", "failed"]


@dataclass(frozen=True)
class SearchState:
    study: Study
    records: Mapping[str, RunRecord]
    decision: Decision

    @cached_property
    def needs(self) -> dict[str, Need]:
        return {need.run.key: need for need in self.decision.needs()}

    def outcome_is_done(self, run: RunConfig) -> bool:
        decision = self.decision
        outcome = decision.methods.get(run.method) if run.task is None else decision.baselines.get(run.task)
        return outcome is None or outcome.done

    def status(self, record: RunRecord) -> RunStatus:
        """A paused run counts as running. One that an edit of the study left behind counts as pruned."""
        if record.stopped:
            return "diverged" if record.diverged else "failed"
        need = self.needs.get(record.run.key)
        if need is not None and not need.met:
            return "running"
        if record.epochs == record.run.epochs:
            return "complete"
        is_over = self.outcome_is_done(record.run) if need is None else need.pruned
        return "pruned" if is_over else "running"
