"""What a sampler draws from, and how its draws become runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mtl_search.core.methods import BUILT_IN, Method
from mtl_search.core.run_config import RunConfig
from mtl_search.spec.ranges import Range, Spread
from mtl_search.spec.search_space import Search, Temperature, WeightDecay
from mtl_search.spec.study import Study

Dimension = Range | list[Any]
"""A range, or choices."""
Draw = Mapping[str, Any]

# Of one task's weight to the heaviest one's.
_WEIGHT_RATIO = Range(low=0.01, high=1, log=True)
_WEIGHT_DIGITS = 3
_RATIO_FOR_LOGARITHMS = 10


@dataclass(frozen=True)
class Space:
    study: Study
    method: Method
    start: RunConfig
    tasks: Sequence[str]

    def dimensions(self) -> dict[str, Dimension]:
        study, search, method = self.study, self.study.search, self.method
        found = {
            "lr": _dimension(search.lr, Search().lr),
            "weight_decay": _dimension(search.weight_decay.grid, WeightDecay().grid),
        }
        if method.axis == "ladder":
            temperatures = study.temperatures(method)
            assert isinstance(temperatures, Temperature)
            found["temperature"] = _dimension(temperatures.grid, Temperature().grid)
        elif method.axis == "simplex":
            found |= {f"weight_{task}": _WEIGHT_RATIO for task in self.tasks}
        else:
            defaults = BUILT_IN[method.name].grid if method.name in BUILT_IN else {}
            found |= {
                name: _dimension(values, defaults.get(name, ())) for name, values in method.grid.items()
            }
        for name in study.lines_of(self.start):
            own, values = study.own_value(name), study.line_values(name)
            found[name] = study.line_range(name) or [own, *(value for value in values if value != own)]
        return found

    def run(self, draw: Draw) -> RunConfig:
        study, method = self.study, self.method
        lines = {
            name: draw[name] for name in study.lines_of(self.start) if draw[name] != study.own_value(name)
        }
        run = replace(self.start, lr=draw["lr"], weight_decay=draw["weight_decay"], options=lines)
        if method.axis == "ladder":
            return replace(run, temperature=draw["temperature"])
        if method.axis == "simplex":
            total = sum(draw[f"weight_{task}"] for task in self.tasks)
            shares = {task: draw[f"weight_{task}"] / total for task in self.tasks}
            return replace(
                run, weights={task: float(f"{each:.{_WEIGHT_DIGITS}g}") for task, each in shares.items()}
            )
        return replace(run, params={name: draw[name] for name in method.grid})

    def draw(self, run: RunConfig) -> Draw:
        """One that gives this run."""
        heaviest = max((run.weights or {}).values(), default=1.0)
        ratios = {
            f"weight_{t}": _WEIGHT_RATIO.rounded(each / heaviest) for t, each in (run.weights or {}).items()
        }
        return self.study.flat_settings(run) | ratios


def _dimension(values: Sequence[Any], default: Sequence[Any]) -> Dimension:
    """A list is a choice among its values, but a default grid stands for the range that it spans."""
    if isinstance(values, Spread):
        return values.range
    if not all(isinstance(value, float) for value in values) or sorted(values) != sorted(default):
        return list(values)
    positive = [value for value in values if value > 0]
    is_wide = max(values) >= _RATIO_FOR_LOGARITHMS * min(positive)
    return Range(low=min(positive if is_wide else values), high=max(values), log=is_wide)
