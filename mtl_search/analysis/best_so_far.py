"""The best run of a method or a baseline whose search has not ended."""

from dataclasses import replace
from typing import NamedTuple

from mtl_search.core.records import UNSCORED
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.search.axes.ladder import EQUAL_WEIGHTS
from mtl_search.search.state import Outcome, SearchState


class BestSoFar(NamedTuple):
    """`score` is the run's validation Δm, or a baseline's own score, over the `epochs` that it has trained.

    Δm `is_provisional` while it is taken against the best runs so far of baselines that are still being tuned.
    """

    run: RunConfig
    score: float
    epochs: int
    is_provisional: bool = False


def best_so_far(state: SearchState, outcome: Outcome) -> BestSoFar | None:
    """The winner once there is one. None until a run has a score, and for Δm, until each task has a reference."""
    if state.scoring.reference is not None or any(outcome is each for each in state.baselines.values()):
        return _best(state, outcome, state.scoring)
    if state.study.baseline == "joint":
        return None
    reference = dict(state.study.baseline) if isinstance(state.study.baseline, dict) else {}
    for baseline in state.baselines.values():
        if (best := _best(state, baseline, state.scoring)) is None:
            return None
        reference |= state.records[best.run.key].chosen_val(state.scoring)
    best = _best(state, outcome, replace(state.scoring, reference=reference))
    return best and best._replace(is_provisional=True)


def _best(state: SearchState, outcome: Outcome, scoring: Scoring) -> BestSoFar | None:
    scored = [
        (record, score)
        for key in ([outcome.winner.key] if outcome.winner else outcome.needs)
        if (record := state.records.get(key)) and record.epochs and not record.stopped
        if (score := record.score(scoring, record.epochs)) < UNSCORED
    ]
    if not scored:
        return None
    # A probe at equal weights cannot win, so it comes last.
    best, _ = min(scored, key=lambda each: (each[0].run.temperature == EQUAL_WEIGHTS, each[1]))
    return BestSoFar(best.run, best.delta_m(scoring, best.epochs), best.epochs)
