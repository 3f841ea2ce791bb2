"""A numeric setting's values in order: its grid and, under `widen`, a few steps past either end."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from mtl_search.core.methods import Method
from mtl_search.core.run_config import RunConfig
from mtl_search.spec.study import Study

MOST_STEPS = 3
"""How far `widen` goes past an edge."""

_SMALLEST_RATIO, _LARGEST_RATIO = 1.25, 10.0


@dataclass(frozen=True)
class Line:
    """`setting` is a field of `RunConfig`. Both lists ascend, and `values` holds `grid`."""

    setting: str
    grid: Sequence[float]
    values: Sequence[float]

    @classmethod
    def of(cls, setting: str, grid: Iterable[float], *, widens: bool, ceiling: float = math.inf) -> Self:
        """Steps go on at the grid's mean ratio, and at most halfway to the ceiling. A single value stays."""
        grid = sorted(set(grid))
        if not widens or len(grid) < 2:
            return cls(setting, grid, grid)
        low, *others = (value for value in grid if value)
        ratio = (others[-1] / low) ** (1 / len(others)) if others else _LARGEST_RATIO
        ratio = min(max(ratio, _SMALLEST_RATIO), _LARGEST_RATIO)
        lowest, highest, values = grid[0], grid[-1], set(grid)
        for step in range(1, MOST_STEPS + 1):
            highest = min(highest * ratio, (highest + ceiling) / 2)
            outer = (float(f"{value:.2g}") for value in (lowest / ratio**step, highest))
            values.update(value for value in outer if value < grid[0] or grid[-1] < value < ceiling)
        return cls(setting, grid, sorted(values))

    def value_of(self, run: RunConfig) -> float:
        value: float = getattr(run, self.setting)
        return value

    def at(self, run: RunConfig, values: Iterable[float]) -> list[RunConfig]:
        changes: list[dict[str, Any]] = [{self.setting: value} for value in values]
        return [replace(run, **change) for change in changes]

    def above(self, run: RunConfig) -> list[RunConfig]:
        """`run` at the next value, if there is one."""
        return self.at(run, [value for value in self.values if value > self.value_of(run)][:1])

    def below(self, run: RunConfig) -> list[RunConfig]:
        return self.at(run, [value for value in self.values if value < self.value_of(run)][-1:])

    def adjacent(self, run: RunConfig) -> list[RunConfig]:
        return [*self.above(run), *self.below(run)]

    def around(self, run: RunConfig, count: int) -> list[RunConfig]:
        """Up to `count` values with `run`'s in the middle. None lies further outside the grid than it does."""
        own = self.value_of(run)
        lowest, highest = min(own, self.grid[0]), max(own, self.grid[-1])
        values = sorted(value for value in {own, *self.values} if lowest <= value <= highest)
        place = values.index(own)
        return self.at(run, values[max(0, place - (count - 1) // 2) : place + count // 2 + 1])

    def onward(self, run: RunConfig, tried: Sequence[RunConfig]) -> Iterator[RunConfig]:
        """The next step on each side where nothing beyond `run` has been tried."""
        own, values = self.value_of(run), [self.value_of(each) for each in tried]
        if own == max(values):
            yield from self.above(run)
        if own == min(values):
            yield from self.below(run)

    def past_the_grid(self, run: RunConfig, tried: Sequence[RunConfig]) -> Iterator[RunConfig]:
        """As `onward`, with the whole grid counted as tried."""
        return self.onward(run, [*tried, *self.at(run, self.grid)])


class KeywordLine(Line):
    """`setting` is a key of `RunConfig.params`."""

    def value_of(self, run: RunConfig) -> float:
        value: float = run.params[self.setting]
        return value

    def at(self, run: RunConfig, values: Iterable[float]) -> list[RunConfig]:
        return [replace(run, params={**run.params, self.setting: value}) for value in values]


def keyword_lines(study: Study, method: Method) -> list[KeywordLine]:
    """Of the keywords that `widen` takes past their grids."""
    return [
        KeywordLine.of(name, grid, widens=True, ceiling=method.ceilings[name])
        for name, grid in method.grid.items()
        if study.search.widens
        and name in method.ceilings
        and all(type(value) in (int, float) and value >= 0 for value in grid)
    ]


def rate_line(study: Study) -> Line:
    return Line.of("lr", study.search.lr, widens=study.search.widens)


def decay_line(study: Study) -> Line:
    """Ever weaker decays soon make no difference, so the second step down goes to 0."""
    decay = study.search.weight_decay
    line = Line.of("weight_decay", decay.grid, widens=study.search.widens)
    lowest = min(decay.start, *decay.grid)
    weaker = [value for value in line.values if value < lowest]
    values = {decay.start, *line.values}.difference(weaker[:-1]).union([0.0] if weaker else [])
    return Line(line.setting, sorted({decay.start, *line.grid}), sorted(values))
