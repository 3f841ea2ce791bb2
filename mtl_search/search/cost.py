"""The most that a search can train, found by running it on the dearest results it could get.

A stage whose work depends on the results in more intricate ways counts with the allowance that it keeps to.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mtl_search.core.methods import Method
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.core.trainer import Directions
from mtl_search.search import stages
from mtl_search.search.axes import axes_of
from mtl_search.search.axes.ladder import LadderAxis
from mtl_search.search.bracket import FINAL
from mtl_search.search.decision import run_baseline, run_method
from mtl_search.search.sampled import Request, placeholders
from mtl_search.search.state import ROLES, Outcome, Role
from mtl_search.spec.study import Study


@dataclass(frozen=True)
class StageCost:
    """The most runs that one stage of a method, or of a task's baseline, starts, and the most epochs it trains.

    `usual` are the epochs that it trains on ordinary results.
    """

    name: str
    role: Role
    stage: str
    runs: int
    epochs: int
    usual: int


def most_cost(study: Study, directions: Directions) -> list[StageCost]:
    tasks, costs = list(directions), []
    for task in study.baseline_tasks(directions):
        costs += _by_stage(study, task, run_baseline(study, task, _Dearest(len(tasks))), is_baseline=True)
    for name, method in study.active_methods().items():
        costs += _by_stage(study, name, run_method(study, method, tasks, _dearest_for(study, method, tasks)))
    return costs


def epochs_by_role(costs: Sequence[StageCost], *, usual: bool = False) -> dict[Role, int]:
    return {
        role: sum(cost.usual if usual else cost.epochs for cost in costs if cost.role == role)
        for role in ROLES
    }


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

    def percent(self, run: RunConfig, until: int) -> float:
        return 1.0

    def curve(self, run: RunConfig, until: int) -> Floats:
        return np.full(until, self.score(run, until))

    def losses(self, run: RunConfig, until: int) -> Floats:
        return np.tile(np.arange(1.0, self.tasks + 1), (until, 1))

    def propose(self, request: Request) -> list[RunConfig]:
        return placeholders(request)

    def decision(self, question: str) -> None:
        return None


def _dearest_for(study: Study, method: Method, tasks: Sequence[str]) -> _Dearest:
    axes = axes_of(study, method, tasks)
    if study.search.strategy == "optuna":
        return _Dearest(len(tasks))
    is_placed = isinstance(axes, LadderAxis) and axes.is_placed
    if is_placed or (method.axis and study.search.strategy in ("given", "fast")):
        return _Dearest(len(tasks))
    cohorts = [axes.grid(run) for run in stages.over_learning_rates(study, study.starting_run(method))]
    # All refinements on a simplex are of one size.
    candidates = cohorts[0] if method.axis == "ladder" else cohorts[0][:1]
    dearest = max(candidates, key=lambda run: len(axes.refinement(run)))
    scores = {run.key: 1.0 + place for cohort in cohorts for place, run in enumerate(cohort)}
    return _Dearest(len(tasks), scores | {dearest.key: 0.0})


def _by_stage(study: Study, name: str, outcome: Outcome, *, is_baseline: bool = False) -> list[StageCost]:
    runs = Counter(need.stage for need in outcome.needs.values())
    epochs: Counter[str] = Counter()
    for need in outcome.needs.values():
        reached = 0
        for stage, until in need.stages.items():
            epochs[stage] += until - reached
            reached = until
    restarts = study.problem.restarts
    epochs.update(+outcome.resumed if restarts else {})
    usual = epochs.copy()
    for stage, allowance in outcome.allowances.items():
        runs[stage], epochs[stage], _, usual[stage] = allowance.with_restarts() if restarts else allowance

    def role(stage: str) -> Role:
        return "baseline" if is_baseline else "final" if stage == FINAL else "search"

    in_order = sorted(epochs, key=lambda stage: stage.startswith((stages.WEIGHT_DECAY, stages.LINE, FINAL)))
    return [
        StageCost(name, role(stage), stage, runs[stage], epochs[stage], usual[stage]) for stage in in_order
    ]
