"""Hyperparameters that each take one of a list of values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from mtl_search.core.run_config import RunConfig
from mtl_search.search.axes.base import Axes, Span
from mtl_search.search.lines import Line


@dataclass(frozen=True)
class ValueAxes(Axes):
    """Every combination is tried. With no list at all there is one point: the run itself."""

    values: Mapping[str, Sequence[Any]]
    lines: Sequence[Line]
    """Those of the lists that go on past their ends."""

    def describe(self) -> Any:
        return list(self.values.items())

    def grid(self, run: RunConfig) -> list[RunConfig]:
        points = product(*self.values.values())
        return [replace(run, params=dict(zip(self.values, point, strict=True))) for point in points]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.values.values()))

    def onward(self, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterator[RunConfig]:
        for line in self.lines:
            yield from line.past_the_grid(winner, tried)

    def typical(self, run: RunConfig) -> RunConfig:
        return replace(run, params={name: each[(len(each) - 1) // 2] for name, each in self.values.items()})

    def extremes(self, run: RunConfig) -> list[RunConfig]:
        ends = ((name, each[index]) for name, each in self.values.items() for index in (0, -1))
        return [replace(run, params={**run.params, name: value}) for name, value in ends]

    def spans(self, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterator[Span]:
        for name, values in self.values.items():
            known = [*values, *(run.params[name] for run in tried)]
            yield Span(name, winner.params[name], known, "Widen its `grid` under `methods`.")
