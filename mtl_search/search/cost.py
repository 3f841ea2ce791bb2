"""An upper bound on what a search trains, found by running it on the results that would cost most.

A stage whose work depends on the results in more intricate ways counts with the budget that it keeps to.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search import stages
from mtl_search.search.bracket import FINAL
from mtl_search.search.sampling import Request
from mtl_search.search.state import ROLES, Outcome, Role
from mtl_search.spec.ranges import Range

ANY_METHOD = "any method"
"""The name of a stage that all methods share. Its epochs are those of equal weights."""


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


def epochs_by_role(costs: Sequence[StageCost], *, usual: bool = False) -> dict[Role, int]:
    return {
        role: sum(cost.usual if usual else cost.epochs for cost in costs if cost.role == role)
        for role in ROLES
    }


@dataclass(frozen=True)
class WorstCase:
    """A `History` in which every run that is not in `scores` beats those that are."""

    tasks: int
    scores: Mapping[str, float]

    def can_rank(self, run: RunConfig) -> bool:
        return True

    def has(self, run: RunConfig, until: int, tested: bool) -> bool:
        return True

    def score(self, run: RunConfig, until: int) -> float:
        return self.scores.get(run.key, -1.0)

    def delta_m(self, run: RunConfig, until: int) -> float:
        return self.score(run, until)

    def percent(self, run: RunConfig, until: int) -> float:
        return 1.0

    def curve(self, run: RunConfig, until: int) -> Floats:
        return np.full(until, self.score(run, until))

    def losses(self, run: RunConfig, until: int) -> Floats:
        return np.tile(np.arange(1.0, self.tasks + 1), (until, 1))

    def propose(self, request: Request) -> list[RunConfig]:
        """Placeholders for as many runs as a sampler could propose."""
        space, first = request.space, len(request.history)
        sizes = (math.inf if isinstance(each, Range) else len(each) for each in space.dimensions().values())
        last = int(min(math.prod(sizes), first + space.study.search.optuna.cohort))
        return [replace(space.start, lr=1.0 + number) for number in range(first, last)]

    def decision(self, question: str) -> None:
        return None


def by_stage(name: str, outcome: Outcome, *, is_baseline: bool, restarts: bool) -> list[StageCost]:
    runs = Counter(need.stage for need in outcome.needs.values())
    epochs: Counter[str] = Counter()
    for need in outcome.needs.values():
        reached = 0
        for stage, until in need.stages.items():
            epochs[stage] += until - reached
            reached = until
    epochs.update(+outcome.resumed if restarts else {})
    usual = epochs.copy()
    for stage, budget in outcome.budgets.items():
        most = budget.with_restarts() if restarts else budget
        runs[stage], epochs[stage], usual[stage] = most.runs, most.epochs, most.usual

    def role(stage: str) -> Role:
        return "baseline" if is_baseline else "final" if stage == FINAL else "search"

    in_order = sorted(epochs, key=lambda stage: stage.startswith((stages.WEIGHT_DECAY, stages.LINE, FINAL)))
    return [
        StageCost(name, role(stage), stage, runs[stage], epochs[stage], usual[stage]) for stage in in_order
    ]
