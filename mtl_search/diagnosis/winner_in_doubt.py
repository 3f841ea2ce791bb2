"""Candidates that failed, any of which might have won."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.core.words import count, listed
from mtl_search.diagnosis.observed import MOST_NAMED, named_outcomes
from mtl_search.search.bracket import FINAL
from mtl_search.search.state import Outcome, SearchState

CODE = "winner-in-doubt"


def check(state: SearchState) -> Iterator[Finding]:
    """A run that diverged has lost fairly, and a fresh seed was no candidate."""
    lost = {name: runs for name, outcome in named_outcomes(state) if (runs := _failed(state, outcome))}
    if not lost:
        return
    evidence = (
        f"Failed runs may have changed the winner of {listed(lost, MOST_NAMED)}: "
        f"{count(sum(lost.values()), 'candidate')} crashed and could not be compared."
    )
    if any(_failed(state, outcome) for outcome in state.baselines.values()):
        evidence += " Every Δm, and so every winner, rests on the baselines."
    fix = "Mend the errors in `results --json`, and resume with --retry-failed"
    fix += ", in a larger budget." if state.account else "."
    yield Finding(CODE, "", evidence, fix)


def _failed(state: SearchState, outcome: Outcome) -> int:
    if outcome.done and outcome.winner is None and not state.account:
        return 0
    records = (state.records.get(key) for key, need in outcome.needs.items() if need.stage != FINAL)
    return sum(record is not None and record.failure is not None for record in records)
