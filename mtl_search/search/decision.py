"""The search itself: from a study and the record to the work that is ready, or the winners."""

from dataclasses import replace

from mtl_search.core.evidence import Evidence
from mtl_search.core.records import Record
from mtl_search.core.references import References
from mtl_search.core.trainer import Directions
from mtl_search.search.sampling import Proposer
from mtl_search.search.state import SearchState
from mtl_search.search.strategy import Strategy, strategy_of
from mtl_search.spec.study import Study


def decide(
    study: Study,
    directions: Directions,
    record: Record,
    given: References | None = None,
    facts: Evidence | None = None,
    *,
    strategy: Strategy | None = None,
    proposer: Proposer | None = None,
) -> SearchState:
    """`given` are references from the study or from another search, which replace those tasks' baselines.

    `strategy` takes the place of the study's own.
    """
    state = (strategy or strategy_of(study)).search(directions, record, given or References({}, {}), proposer)
    return replace(state, facts=facts or Evidence())
