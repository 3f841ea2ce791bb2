"""Finds winners that lie on the edge of what was tried."""

from collections.abc import Iterator, Sequence
from typing import Any

from mtl_search.core.run_config import RunConfig
from mtl_search.search.decision import Outcome
from mtl_search.spec.study import Study


def edge_warnings(study: Study, name: str, outcome: Outcome) -> Iterator[str]:
    winner = outcome.winner
    if winner is None or not outcome.needs or study.search.strategy == "given":
        return
    tried = [need.run for need in outcome.needs.values()]
    for setting, value, values, fix in _axes(study, winner, tried):
        if not all(isinstance(each, int | float) and not isinstance(each, bool) for each in values):
            continue
        # Nothing lies beyond a value of 0.
        if len(set(values)) > 1 and value != 0 and value in (min(values), max(values)):
            side = "lowest" if value == min(values) else "highest"
            yield f"{name}: the best {setting}, {value:g}, is on the grid's edge (the {side} tried). {fix}"


def _axes(
    study: Study, winner: RunConfig, tried: Sequence[RunConfig]
) -> Iterator[tuple[str, Any, list[Any], str]]:
    yield "lr", winner.lr, list(study.search.lr), "Widen `search.lr`."
    decays = [run.weight_decay for run in tried]
    yield "weight_decay", winner.weight_decay, decays, "Widen `search.weight_decay.grid`."
    if winner.temperature is not None:
        temperatures = [run.temperature for run in tried]
        yield "temperature", winner.temperature, temperatures, "Widen `search.temperature.grid`."
    if winner.weights is not None:
        task = min(winner.weights, key=winner.weights.__getitem__)
        weights = [run.weights[task] for run in tried if run.weights]
        yield f"weight of {task}", winner.weights[task], weights, "Use finer `search.scalarization` steps."
    if winner.task is None:
        for name in study.search.lines:
            own = study.own_value(name)
            values = [own, *study.line_values(name)]
            yield name, winner.options.get(name, own), values, f"Widen `search.lines.{name}`."
