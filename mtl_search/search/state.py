"""A search at one moment: its results so far and what follows from them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from mtl_search.core.evidence import Evidence
from mtl_search.core.records import Decision, RunRecord
from mtl_search.core.references import References
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.core.trainer import MetricValues
from mtl_search.search.bracket import FINAL, Need
from mtl_search.search.race.budget import Budget
from mtl_search.spec.study import Study

RunStatus = Literal["running", "complete", "pruned", "diverged", "failed"]
Role = Literal["baseline", "search", "final"]
ROLES: tuple[Role, ...] = ("baseline", "search", "final")


def role(study: Study, run: RunConfig) -> Role:
    if run.task is not None:
        return "baseline"
    return "search" if run.seed == study.seed else "final"


def lacks_test_split(records: Mapping[str, RunRecord]) -> bool:
    """Whether validation stands in for it. One such run is enough, as scores on two splits must not be mixed."""
    return any(each.tested and each.tested.on_validation for each in records.values())


@dataclass
class Outcome:
    """Where one method or one baseline stands. Once `done`, no winner means that every candidate was lost.

    `decisions` are those that the record does not have yet, and `leader` won the latest stage.
    """

    needs: dict[str, Need]
    budgets: dict[str, Budget]
    decisions: dict[str, Decision]
    resumed: Counter[str]
    stage: str = ""
    leader: RunConfig | None = None
    winner: RunConfig | None = None
    seeds: list[RunConfig] = field(default_factory=list)
    done: bool = False
    was_cut: bool = False
    """Whether it has no winner only because a budget went to other methods."""

    @property
    def candidates(self) -> int:
        """How many runs the winner was chosen from."""
        return sum(need.stage != FINAL for need in self.needs.values())


@dataclass
class Account:
    """How a search stands with its budget, in full runs of equal weights.

    `measurements` are those that the record does not have yet. `start` is the user's recipe, and then its fresh
    seeds. `missing` is what the budget lacks for the runs that no search can do without. `run_seconds` is
    set where the budget is a time.
    """

    measurements: dict[str, Any]
    prices: dict[str, float]
    runs: float | None = None
    run_seconds: float = 0.0
    spent: float = 0.0
    missing: float = 0.0
    start: list[RunConfig] = field(default_factory=list)
    winner: RunConfig | None = None


@dataclass(frozen=True)
class SearchState:
    study: Study
    records: Mapping[str, RunRecord]
    baselines: dict[str, Outcome]
    methods: dict[str, Outcome]
    references: References
    scoring: Scoring
    facts: Evidence = field(default_factory=Evidence)
    account: Account | None = None

    def outcomes(self) -> list[Outcome]:
        return [*self.baselines.values(), *self.methods.values()]

    def tested_seeds(self, outcome: Outcome) -> list[tuple[RunRecord, MetricValues]]:
        """The fresh seeds that have a finite test score, each with its test metrics."""
        records = (self.records[run.key] for run in outcome.seeds if run.key in self.records)
        scorable = (each for each in records if each.run.task is not None or self.references.val)
        tested = [(record, test) for record in scorable if (test := record.finite_test(self.scoring))]
        if self.lacks_test_split:
            return [(record, record.chosen_val(self.scoring)) for record, _ in tested]
        return tested

    @cached_property
    def needs(self) -> dict[str, Need]:
        return {key: need for outcome in self.outcomes() for key, need in outcome.needs.items()}

    @property
    def finished(self) -> bool:
        return all(outcome.done for outcome in self.outcomes())

    @property
    def lacks_test_split(self) -> bool:
        return lacks_test_split(self.records)

    def ready(self) -> list[Need]:
        """The work that can start now, most urgent first.

        Everything waits for the baselines. Paused runs come next, which frees their checkpoints. Nothing waits
        for fresh seeds, so they fill the gaps.
        """
        return sorted(
            (need for need in self.needs.values() if not need.met),
            key=lambda need: (need.stage == FINAL, need.run.task is None, not need.continued),
        )

    def status(self, record: RunRecord) -> RunStatus:
        """A paused run counts as running. One that an edit of the study left behind counts as pruned."""
        if record.stopped:
            return "diverged" if record.diverged else "failed"
        run, need = record.run, self.needs.get(record.run.key)
        if need is not None and not need.met:
            return "running"
        if record.has_reached(run.epochs):
            return "complete"
        outcome = self.methods.get(run.method) if run.task is None else self.baselines.get(run.task)
        is_over = outcome is None or outcome.done if need is None else need.pruned
        return "pruned" if is_over else "running"
