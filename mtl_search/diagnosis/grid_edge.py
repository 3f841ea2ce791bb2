"""Winners that lie on the edge of what was tried."""

from collections.abc import Iterator, Sequence

from mtl_search.core.finding import Finding
from mtl_search.core.run_config import RunConfig
from mtl_search.diagnosis.observed import named_outcomes
from mtl_search.search.axes import axes_of
from mtl_search.search.axes.base import Span
from mtl_search.search.state import Outcome, SearchState
from mtl_search.spec.study import Study


def check(state: SearchState) -> Iterator[Finding]:
    for name, outcome in named_outcomes(state):
        yield from edges_of(state.study, name, outcome)


def edges_of(study: Study, name: str, outcome: Outcome) -> Iterator[Finding]:
    winner = outcome.winner
    if winner is None or not outcome.needs or study.search.strategy in ("given", "optuna"):
        return
    for setting, value, values, fix, is_grid in _spans(
        study, winner, [n.run for n in outcome.needs.values()]
    ):
        if not all(isinstance(each, int | float) and not isinstance(each, bool) for each in values):
            continue
        # Nothing lies beyond a value of 0.
        if len(set(values)) > 1 and value != 0 and value in (min(values), max(values)):
            side = "lowest" if value == min(values) else "highest"
            where = f"on the grid's edge (the {side} tried)" if is_grid else f"the {side} tried"
            yield Finding("grid-edge", name, f"the best {setting}, {value:g}, is {where}.", fix)


def _spans(study: Study, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterator[Span]:
    search = study.search
    yield Span("lr", winner.lr, [*search.lr, *(run.lr for run in tried)], "Widen `search.lr`.")
    decays = [*search.weight_decay.grid, *(run.weight_decay for run in tried)]
    yield Span("weight_decay", winner.weight_decay, decays, "Widen `search.weight_decay.grid`.")
    if winner.task is None:
        method = study.declared_methods()[winner.method]
        yield from axes_of(study, method, list(winner.weights or ())).spans(winner, tried)
    for name in study.lines_of(winner):
        own = study.own_value(name)
        values = [own, *study.line_values(name)]
        yield Span(name, winner.options.get(name, own), values, f"Widen `search.lines.{name}`.")
