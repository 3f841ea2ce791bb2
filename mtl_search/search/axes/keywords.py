"""The keywords of a method's `grid`, which each take one of a list of values."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from mtl_search.core.methods import BUILT_IN, Method
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.axes.base import Dimension, Draw, MethodAxis, RaceSize, Span
from mtl_search.search.axes.line import MOST_STEPS, Line
from mtl_search.search.race.constants import MOST_NEAR_KEYWORDS, RunCounts


class KeywordLine(Line):
    """`setting` is a key of `RunConfig.params`."""

    def value_of(self, run: RunConfig) -> Any:
        return run.params[self.setting]

    def moved(self, run: RunConfig, value: Any) -> RunConfig:
        return replace(run, params={**run.params, self.setting: value})


class Keywords(MethodAxis):
    """Every combination is tried. With no keyword at all there is one point: the run itself."""

    def __init__(self, method: Method, *, widens: bool) -> None:
        self._grid, self.lines = method.grid, list[KeywordLine]()
        defaults = BUILT_IN[method.name].grid if method.name in BUILT_IN else {}
        for name, values in method.grid.items():
            is_numeric = all(type(value) in (int, float) and value >= 0 for value in values)
            ceiling = method.ceilings.get(name) if widens and is_numeric else None
            fix = "Widen its `grid` under `methods`."
            self.lines.append(KeywordLine(name, values, fix, defaults.get(name, ()), ceiling))
        self._widened = [line for line in self.lines if line.ceiling is not None]
        self.can_widen, self.is_fixed = bool(method.ceilings), self.size == 1

    def describe(self) -> Any:
        return list(self._grid.items())

    @property
    def size(self) -> int:
        return math.prod(map(len, self._grid.values()))

    def runs(self, run: RunConfig) -> list[RunConfig]:
        points = product(*self._grid.values())
        return [replace(run, params=dict(zip(self._grid, point, strict=True))) for point in points]

    def onward(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterator[RunConfig]:
        return (run for line in self._widened for run in line.past_the_grid(leader, tried))

    def spans(self, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterator[Span]:
        return (span for line in self.lines for span in line.spans(winner, tried))

    def dimensions(self) -> dict[str, Dimension]:
        return {name: each for line in self.lines for name, each in line.dimensions().items()}

    def drawn(self, run: RunConfig, draw: Draw) -> RunConfig:
        return replace(run, params={name: draw[name] for name in self._grid})

    def typical(self, run: RunConfig) -> RunConfig:
        return replace(run, params={name: each[(len(each) - 1) // 2] for name, each in self._grid.items()})

    def extremes(self, run: RunConfig) -> list[RunConfig]:
        return [line.moved(run, line.written[end]) for line in self.lines for end in (0, -1)]

    def adjacent(self, run: RunConfig, losses: Floats) -> list[RunConfig]:
        return [
            each
            for line in self.lines
            for each in (
                [*line.above(run), *line.below(run)] if line in self._widened else line.at(run, line.written)
            )
        ]

    def race_size(self) -> RaceSize:
        if self.size == 1:
            return RaceSize(1)
        steps = sum(len(line.values) - len(line.grid) for line in self._widened)
        kept, outer = math.ceil(self.size**0.5) + 1, min(steps, MOST_STEPS)
        most = RunCounts(self.size + outer, kept + outer).plus(MOST_NEAR_KEYWORDS)
        return RaceSize(self.size + steps, kept, RunCounts(self.size + 1, kept - 1), most)
