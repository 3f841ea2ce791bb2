"""The most that a search can train, found by running it on the dearest results it could get.

A stage whose work depends on the results in more intricate ways counts with the allowance that it keeps to.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search import paper, stages
from mtl_search.search.decision import ROLES, Outcome, Role, run_baseline, run_method
from mtl_search.spec.study import Study


@dataclass(frozen=True)
class StageCost:
    """The most runs that one stage of a method, or of a task's baseline, starts, and the most epochs it trains."""

    name: str
    role: Role
    stage: str
    runs: int
    epochs: int


def most_cost(study: Study, tasks: Sequence[str]) -> list[StageCost]:
    costs = []
    if study.baseline == "train":
        for task in tasks:
            costs += _by_stage(task, run_baseline(study, task, _Dearest(len(tasks))), is_baseline=True)
    for method in study.active_methods():
        costs += _by_stage(method, run_method(study, method, tasks, _dearest_for(study, method, tasks)))
    return costs


def epochs_by_role(costs: Sequence[StageCost]) -> dict[Role, int]:
    return {role: sum(cost.epochs for cost in costs if cost.role == role) for role in ROLES}


@dataclass(frozen=True)
class _Dearest:
    """Stage 1 is won by the run with the largest refinement, and every later run beats it."""

    tasks: int
    first_stage: dict[str, float] = field(default_factory=dict)

    def can_rank(self, run: RunConfig) -> bool:
        return True

    def has(self, run: RunConfig, until: int, tested: bool) -> bool:
        return True

    def score(self, run: RunConfig, until: int) -> float:
        return self.first_stage.get(run.key, -1.0)

    def losses(self, run: RunConfig, until: int) -> Floats:
        return np.tile(np.arange(1.0, self.tasks + 1), (until, 1))


def _dearest_for(study: Study, method: str, tasks: Sequence[str]) -> _Dearest:
    search = study.search
    if search.strategy in ("given", "fast") or (method == "uw-so" and search.temperature == "auto"):
        return _Dearest(len(tasks))
    cohorts = paper.first_cohorts(study, method, tasks)
    candidates = cohorts[0] if method == "uw-so" else cohorts[0][:1]
    dearest = max(candidates, key=lambda run: len(paper.refinement(study, run)))
    scores = {run.key: 1.0 for cohort in cohorts for run in cohort}
    return _Dearest(len(tasks), scores | {dearest.key: 0.0})


def _by_stage(name: str, outcome: Outcome, *, is_baseline: bool = False) -> list[StageCost]:
    runs = Counter(need.stage for need in outcome.needs.values())
    epochs: Counter[str] = Counter()
    for need in outcome.needs.values():
        reached = 0
        for stage, until in need.stages.items():
            epochs[stage] += until - reached
            reached = until
    for stage, allowance in outcome.allowances.items():
        runs[stage], epochs[stage] = allowance

    def role(stage: str) -> Role:
        return "baseline" if is_baseline else "final" if stage == stages.FINAL else "search"

    in_order = sorted(
        epochs, key=lambda stage: stage.startswith((stages.WEIGHT_DECAY, stages.LINE, stages.FINAL))
    )
    return [StageCost(name, role(stage), stage, runs[stage], epochs[stage]) for stage in in_order]
