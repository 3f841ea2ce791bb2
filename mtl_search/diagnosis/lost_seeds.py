"""Fresh seeds that are missing from a mean."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import named_outcomes
from mtl_search.search.state import Outcome, SearchState


def check(state: SearchState) -> Iterator[Finding]:
    for name, outcome in named_outcomes(state):
        if missing := lost_seeds(state, outcome):
            yield Finding(
                "lost-seeds",
                name,
                f"{missing} of {len(outcome.seeds)} final seeds have no test score and are not in its mean, which "
                "therefore flatters it.",
                "Report that with the mean, or search settings that train on every seed.",
            )


def lost_seeds(state: SearchState, outcome: Outcome) -> int:
    """Not those that are still to train."""
    arrived = sum(outcome.needs[run.key].met for run in outcome.seeds if run.key in outcome.needs)
    return arrived - len(state.tested_seeds(outcome))
