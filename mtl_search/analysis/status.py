"""How far a search has got."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_high

from mtl_search.analysis.results import epoch_seconds
from mtl_search.core.records import UNSCORED
from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.search.cost import StageCost
from mtl_search.search.state import Outcome, RunStatus, SearchState


@dataclass(frozen=True)
class Standing:
    """One method, or all baselines together. `best` is the lowest validation Δm of any run so far."""

    name: str
    stage: str
    runs: Counter[RunStatus]
    epochs: int
    most_epochs_left: int
    best: tuple[float, RunConfig] | None

    @property
    def runs_done(self) -> int:
        return self.runs.total() - self.runs["running"]


@dataclass(frozen=True)
class Status:
    standings: list[Standing]
    epoch_seconds: dict[str, float]

    def most_seconds_left(self, workers: int) -> float | None:
        """If every worker stays busy and the search takes its dearest course."""
        if not self.epoch_seconds:
            return None
        # A method that has not begun is taken for one of middling cost.
        usual = median_high(self.epoch_seconds.values())
        seconds = sum(
            each.most_epochs_left * self.epoch_seconds.get(each.name, usual) for each in self.standings
        )
        return seconds / max(1, workers)


def search_status(state: SearchState, costs: Sequence[StageCost]) -> Status:
    standings = []
    if state.baselines:
        most = sum(cost.epochs for cost in costs if cost.role == "baseline")
        standings.append(_standing(state, SINGLE_TASK, list(state.baselines.values()), most))
    for name, outcome in state.methods.items():
        most = sum(cost.epochs for cost in costs if cost.role != "baseline" and cost.name == name)
        standings.append(_standing(state, name, [outcome], most))
    return Status(standings, epoch_seconds(state))


def _standing(state: SearchState, name: str, outcomes: list[Outcome], most_epochs: int) -> Standing:
    scoring = state.scoring
    records = [record for each in outcomes for key in each.needs if (record := state.records.get(key))]
    epochs = sum(record.epochs for record in records)
    stage = next((each.stage for each in outcomes if not each.done), "done")
    best = None
    if name != SINGLE_TASK and scoring.reference is not None:
        searched = [r for r in records if r.epochs and not r.stopped and r.run.seed == state.study.seed]
        winner = outcomes[0].winner
        candidates = [r for r in searched if r.run == winner] if winner else searched
        scored = ((record.score(scoring, record.epochs), record.run) for record in candidates)
        best = min((each for each in scored if each[0] < UNSCORED), key=lambda each: each[0], default=None)
    left = 0 if stage == "done" else max(0, most_epochs - epochs)
    if stage != "done" and all(each.winner for each in outcomes):
        asked = [need for each in outcomes for need in each.needs.values() if not need.met]
        left = sum(n.until - (r.epochs if (r := state.records.get(n.run.key)) else 0) for n in asked)
    return Standing(name, stage, Counter(map(state.status, records)), epochs, left, best)
