"""Winners that lie on the edge of what was tried."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import named_outcomes
from mtl_search.search.state import Outcome, SearchState
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.study import Study


def check(state: SearchState) -> Iterator[Finding]:
    for name, outcome in named_outcomes(state) if state.account is None else ():
        yield from edges_of(state.study, name, outcome)


def edges_of(study: Study, name: str, outcome: Outcome) -> Iterator[Finding]:
    winner = outcome.winner
    if winner is None or not outcome.needs or study.rules.samples or not study.rules.searches:
        return
    tried = [need.run for need in outcome.needs.values()]
    for setting, value, values, fix, is_grid in strategy_of(study).space_of(winner).spans(winner, tried):
        if not all(isinstance(each, int | float) and not isinstance(each, bool) for each in values):
            continue
        # Nothing lies beyond a value of 0.
        if len(set(values)) > 1 and value != 0 and value in (min(values), max(values)):
            side = "lowest" if value == min(values) else "highest"
            where = f"on the grid's edge (the {side} tried)" if is_grid else f"the {side} tried"
            yield Finding("grid-edge", name, f"the best {setting}, {value:g}, is {where}.", fix)
