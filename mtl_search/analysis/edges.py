"""Finds winners that lie on the edge of what was tried."""

from collections.abc import Iterator, Sequence
from typing import Any

from mtl_search.core.run_config import RunConfig
from mtl_search.search import temperatures, weights
from mtl_search.search.decision import Outcome
from mtl_search.search.grids import tidy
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
            has_grid = setting != "temperature" or not temperatures.is_placed(study)
            where = f"on the grid's edge (the {side} tried)" if has_grid else f"the {side} tried"
            yield f"{name}: the best {setting}, {value:g}, is {where}. {fix}"


def _axes(
    study: Study, winner: RunConfig, tried: Sequence[RunConfig]
) -> Iterator[tuple[str, Any, list[Any], str]]:
    yield "lr", winner.lr, list(study.search.lr), "Widen `search.lr`."
    decays = [run.weight_decay for run in tried]
    yield "weight_decay", winner.weight_decay, decays, "Widen `search.weight_decay.grid`."
    if winner.temperature is not None:
        yield "temperature", winner.temperature, *_temperature_axis(study, tried)
    if winner.weights is not None:
        task = min(winner.weights, key=winner.weights.__getitem__)
        shares = _weight_axis(study, task, list(winner.weights), tried)
        yield f"weight of {task}", winner.weights[task], shares, "Use finer `search.scalarization` steps."
    if winner.task is None:
        for name in study.search.lines:
            own = study.own_value(name)
            values = [own, *study.line_values(name)]
            yield name, winner.options.get(name, own), values, f"Widen `search.lines.{name}`."


def _temperature_axis(study: Study, tried: Sequence[RunConfig]) -> tuple[list[float], str]:
    values = [run.temperature for run in tried if run.temperature is not None]
    if temperatures.is_placed(study):
        fix = "To look further, give `search.temperature` a grid around it."
        return [value for value in values if value != temperatures.EQUAL_WEIGHTS], fix
    return values, "Widen `search.temperature.grid`."


def _weight_axis(study: Study, task: str, tasks: Sequence[str], tried: Sequence[RunConfig]) -> list[float]:
    """`fast` tries few of the grid's points, so there only the grid's own ends count."""
    if study.search.strategy != "fast":
        return [run.weights[task] for run in tried if run.weights]
    units = weights.WeightSpace.of(study.search.scalarization, tasks).units
    return [tidy(1 / units), tidy(1 - (len(tasks) - 1) / units)] if units else []
