"""How far a search has got."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_high

from mtl_search.analysis.best_so_far import best_so_far
from mtl_search.analysis.results import epoch_seconds
from mtl_search.core.methods import EQUAL
from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.search.bracket import FINAL
from mtl_search.search.cost import StageCost
from mtl_search.search.state import Outcome, RunStatus, SearchState


@dataclass(frozen=True)
class MethodStatus:
    """One method, or all baselines together. `best` is the lowest validation Δm of any run so far."""

    name: str
    stage: str
    runs: Counter[RunStatus]
    epochs: int
    epochs_left: int
    best: tuple[float, RunConfig] | None
    excess: float = 0.0
    """By how much that run misses the goal's limits."""

    @property
    def runs_done(self) -> int:
        return self.runs.total() - self.runs["running"]


@dataclass(frozen=True)
class Status:
    methods: list[MethodStatus]
    epoch_seconds: dict[str, float]
    budget_left: float | None = None
    """In epochs of equal weights, where a budget says what is still to come."""

    def seconds_left(self, workers: int) -> float | None:
        """If every worker stays busy and the search takes its usual course."""
        if not self.epoch_seconds:
            return None
        # A method that has not begun is assumed to cost the median.
        usual = median_high(self.epoch_seconds.values())
        seconds = sum(each.epochs_left * self.epoch_seconds.get(each.name, usual) for each in self.methods)
        if self.budget_left is not None:
            seconds = self.budget_left * self.epoch_seconds.get(EQUAL, usual)
        return seconds / max(1, workers)


def search_status(state: SearchState, costs: Sequence[StageCost]) -> Status:
    def epochs_left(name: str, outcome: Outcome, *, is_baseline: bool) -> int:
        own = [cost for cost in costs if cost.name == name and (cost.role == "baseline") == is_baseline]
        return _epochs_left(state, outcome, own)

    methods = []
    if state.baselines:
        epochs = sum(epochs_left(*each, is_baseline=True) for each in state.baselines.items())
        methods.append(_method_status(state, SINGLE_TASK, list(state.baselines.values()), epochs))
    for name, outcome in state.methods.items():
        methods.append(_method_status(state, name, [outcome], epochs_left(name, outcome, is_baseline=False)))
    if (account := state.account) is None or account.runs is None:
        return Status(methods, epoch_seconds(state))
    left = 0 if state.finished else max(0, account.runs - account.spent) * state.study.epochs
    return Status(methods, epoch_seconds(state), left)


def _epochs_left(state: SearchState, outcome: Outcome, costs: Sequence[StageCost]) -> int:
    def trained(key: str) -> int:
        return state.records[key].epochs if key in state.records else 0

    if outcome.done:
        return 0
    asked = sum(need.until - trained(key) for key, need in outcome.needs.items() if not need.met)
    if outcome.winner:
        # Fresh seeds are not asked for until the references are known.
        waiting = (run for run in outcome.seeds if run.key not in outcome.needs)
        return asked + sum(run.epochs - trained(run.key) for run in waiting)
    seeds = sum(cost.usual for cost in costs if cost.stage == FINAL)
    return max(asked + seeds, sum(cost.usual for cost in costs) - sum(map(trained, outcome.needs)))


def _method_status(state: SearchState, name: str, outcomes: list[Outcome], left: int) -> MethodStatus:
    records = [record for each in outcomes for key in each.needs if (record := state.records.get(key))]
    epochs = sum(record.epochs for record in records)
    stage = next((each.stage for each in outcomes if not each.done), "done")
    leader = None if name == SINGLE_TASK else best_so_far(state, outcomes[0])
    best = (leader.score, leader.run) if leader and not leader.is_provisional else None
    scoring = state.scoring
    excess = (
        scoring.excess(state.records[best[1].key].chosen_row(scoring)) if best and scoring.limits else 0.0
    )
    return MethodStatus(name, stage, Counter(map(state.status, records)), epochs, left, best, excess)
