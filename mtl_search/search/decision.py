"""The search itself: from a study and the results so far to the work that is ready, or the winners."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Literal

from mtl_search.core.delta_m import check_reference
from mtl_search.core.records import RunRecord
from mtl_search.core.references import References
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.core.trainer import Directions
from mtl_search.search import stages, strategies
from mtl_search.search.bracket import Allowance, Bracket, Need, NoWinner, Waiting
from mtl_search.search.evidence import Evidence, Recorded
from mtl_search.spec.study import Study

Role = Literal["baseline", "search", "final"]
ROLES: tuple[Role, ...] = ("baseline", "search", "final")

_ZERO_REFERENCE_FIX = "Use a metric that stays away from 0, or give `baseline` values in the study."


def role(study: Study, run: RunConfig) -> Role:
    if run.task is not None:
        return "baseline"
    return "search" if run.seed == study.seed else "final"


@dataclass
class Outcome:
    """Where one method or one baseline stands. Once `done`, no winner means that every candidate was lost."""

    needs: dict[str, Need]
    stage: str = ""
    winner: RunConfig | None = None
    seeds: list[RunConfig] = field(default_factory=list)
    done: bool = False
    allowances: dict[str, Allowance] = field(default_factory=dict)


@dataclass(frozen=True)
class Decision:
    """Where the whole search stands."""

    baselines: dict[str, Outcome]
    methods: dict[str, Outcome]
    references: References
    scoring: Scoring

    def outcomes(self) -> list[Outcome]:
        return [*self.baselines.values(), *self.methods.values()]

    def needs(self) -> Iterator[Need]:
        for outcome in self.outcomes():
            yield from outcome.needs.values()

    @property
    def finished(self) -> bool:
        return all(outcome.done for outcome in self.outcomes())

    def ready(self) -> list[Need]:
        """The work that can start now, most urgent first.

        Everything waits for the baselines. Paused runs come next, which frees their checkpoints. Nothing waits
        for fresh seeds, so they fill the gaps.
        """
        return sorted(
            (need for need in self.needs() if not need.met),
            key=lambda need: (need.stage == stages.FINAL, need.run.task is None, not need.continued),
        )


def decide(
    study: Study, directions: Directions, records: Mapping[str, RunRecord], given: References | None = None
) -> Decision:
    """`given` are references from the study or from another search, which replace the baselines."""
    scoring = Scoring(directions, None, study.average_last if study.protocol == "fixed" else None)
    baselines: dict[str, Outcome] = {}
    if given is None:
        baselines = {task: run_baseline(study, task, Recorded(records, scoring)) for task in directions}
    references = given or _references(baselines, records, scoring)
    scoring = replace(scoring, reference=references.val)
    evidence = Recorded(records, scoring)
    methods = {name: run_method(study, name, list(directions), evidence) for name in study.active_methods()}
    return Decision(baselines, methods, references, scoring)


def run_baseline(study: Study, task: str, evidence: Evidence) -> Outcome:
    bracket = Bracket(evidence)
    outcome = Outcome(bracket.needs, allowances=bracket.allowances)
    with _settling(bracket, outcome):
        outcome.winner = strategies.tune_baseline(bracket, study, task)
        outcome.seeds = stages.fresh_seeds(outcome.winner, study.baseline_seeds)
        bracket.train(outcome.seeds, study.epochs, stages.FINAL, tested=True)
    return outcome


def run_method(study: Study, method: str, tasks: Sequence[str], evidence: Evidence) -> Outcome:
    bracket = Bracket(evidence)
    outcome = Outcome(bracket.needs, allowances=bracket.allowances)
    with _settling(bracket, outcome):
        outcome.winner = strategies.tune_method(bracket, study, method, tasks)
        outcome.seeds = stages.fresh_seeds(outcome.winner, study.final_seeds)
        # A worker needs the references to know which epoch's weights to keep.
        if not evidence.can_rank(outcome.winner):
            raise Waiting
        bracket.train(outcome.seeds, study.epochs, stages.FINAL, tested=True)
    return outcome


@contextmanager
def _settling(bracket: Bracket, outcome: Outcome) -> Iterator[None]:
    """Complete an outcome however far its strategy gets."""
    try:
        with suppress(NoWinner):
            yield
        outcome.done, outcome.stage = True, "done"
    except Waiting:
        outcome.stage = bracket.stage or "waiting"
    if outcome.done or outcome.winner is not None:
        bracket.prune(need.run for need in bracket.needs.values())


def _references(
    baselines: Mapping[str, Outcome], records: Mapping[str, RunRecord], scoring: Scoring
) -> References:
    val, test = {}, {}
    for task, outcome in baselines.items():
        if outcome.winner is None:
            continue
        val[task] = records[outcome.winner.key].chosen_val(scoring)[task]
        if outcome.done:
            seeds = [metrics for run in outcome.seeds if (metrics := records[run.key].test(scoring))]
            scored = seeds or [metrics for metrics in [records[outcome.winner.key].test(scoring)] if metrics]
            test[task] = {metric: fmean(each[task][metric] for each in scored) for metric in val[task]}
    for split, values in (("validation", val), ("test", test)):
        for task, by_metric in values.items():
            for metric, value in by_metric.items():
                check_reference(
                    value, f"the single-task {split} reference for {task}.{metric}", _ZERO_REFERENCE_FIX
                )
    return References(*(values if len(values) == len(baselines) else None for values in (val, test)))
