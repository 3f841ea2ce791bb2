"""One setting's values: its grid and, under `widen`, a few steps past either end."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mtl_search.core.run_config import RunConfig
from mtl_search.search.axes.base import Axis, Dimension, Draw, Span
from mtl_search.spec.ranges import Range, Spread

MOST_STEPS = 3
"""How far `widen` goes past an edge."""

_SMALLEST_RATIO, _LARGEST_RATIO = 1.25, 10.0
_RATIO_FOR_LOGARITHMS = 10


@dataclass(frozen=True)
class Line(Axis):
    """A field of `RunConfig`. `written` are the study's values in its order, and `fix` says how to add more."""

    setting: str
    written: Sequence[Any]
    fix: str
    default: Sequence[Any] = ()
    ceiling: float | None = None
    """What the steps past the grid stay below. None where there are to be none."""

    @cached_property
    def grid(self) -> list[float]:
        return sorted(set(self.written))

    @cached_property
    def values(self) -> list[float]:
        """The grid, and steps past it at its mean ratio, at most halfway to the ceiling. A single value stays."""
        grid = sorted(set(self.written))
        if self.ceiling is None or len(grid) < 2:
            return grid
        low, *others = (value for value in grid if value)
        ratio = (others[-1] / low) ** (1 / len(others)) if others else _LARGEST_RATIO
        ratio = min(max(ratio, _SMALLEST_RATIO), _LARGEST_RATIO)
        lowest, highest, values = grid[0], grid[-1], set(grid)
        for step in range(1, MOST_STEPS + 1):
            highest = min(highest * ratio, (highest + self.ceiling) / 2)
            outer = (float(f"{value:.2g}") for value in (lowest / ratio**step, highest))
            values.update(value for value in outer if value < grid[0] or grid[-1] < value < self.ceiling)
        return sorted(values)

    def value_of(self, run: RunConfig) -> Any:
        return getattr(run, self.setting)

    def moved(self, run: RunConfig, value: Any) -> RunConfig:
        return replace(run, **{self.setting: value})

    def at(self, run: RunConfig, values: Iterable[Any]) -> list[RunConfig]:
        return [self.moved(run, value) for value in values]

    def runs(self, run: RunConfig) -> list[RunConfig]:
        return self.at(run, self.grid)

    def above(self, run: RunConfig) -> list[RunConfig]:
        """`run` at the next value, if there is one."""
        return self.at(run, [value for value in self.values if value > self.value_of(run)][:1])

    def below(self, run: RunConfig) -> list[RunConfig]:
        return self.at(run, [value for value in self.values if value < self.value_of(run)][-1:])

    def around(self, run: RunConfig, count: int) -> list[RunConfig]:
        """Up to `count` values with `run`'s in the middle. None lies further outside the grid than it does."""
        own = self.value_of(run)
        lowest, highest = min(own, self.grid[0]), max(own, self.grid[-1])
        values = sorted(value for value in {own, *self.values} if lowest <= value <= highest)
        place = values.index(own)
        return self.at(run, values[max(0, place - (count - 1) // 2) : place + count // 2 + 1])

    def onward(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterator[RunConfig]:
        own, values = self.value_of(leader), [self.value_of(each) for each in tried]
        if own == max(values):
            yield from self.above(leader)
        if own == min(values):
            yield from self.below(leader)

    def past_the_grid(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterator[RunConfig]:
        """As `onward`, with the whole grid counted as tried."""
        return self.onward(leader, [*tried, *self.at(leader, self.grid)])

    def spans(self, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterator[Span]:
        yield Span(self.setting, self.value_of(winner), [*self.written, *map(self.value_of, tried)], self.fix)

    def dimensions(self) -> dict[str, Dimension]:
        """A list is a choice among its values, but a default grid stands for the range that it spans."""
        values = self.written
        if isinstance(values, Spread):
            return {self.setting: values.range}
        if not all(isinstance(value, float) for value in values) or sorted(values) != sorted(self.default):
            return {self.setting: list(values)}
        positive = [value for value in values if value > 0]
        is_wide = max(values) >= _RATIO_FOR_LOGARITHMS * min(positive)
        return {self.setting: Range(low=min(positive if is_wide else values), high=max(values), log=is_wide)}

    def drawn(self, run: RunConfig, draw: Draw) -> RunConfig:
        return self.moved(run, draw[self.setting])


@dataclass(frozen=True, kw_only=True)
class DecayLine(Line):
    """`start` is the weight decay of the stages before this line."""

    start: float

    @cached_property
    def grid(self) -> list[float]:
        return sorted({self.start, *self.written})

    @cached_property
    def values(self) -> list[float]:
        """Ever weaker decays soon make no difference, so the second step down goes to 0."""
        values = Line(self.setting, self.written, self.fix, ceiling=self.ceiling).values
        weaker = [value for value in values if value < self.grid[0]]
        return sorted({self.start, *values}.difference(weaker[:-1]).union([0.0] if weaker else []))

    def runs(self, run: RunConfig) -> list[RunConfig]:
        return [run, *self.at(run, sorted(set(self.written) - {run.weight_decay}))]


@dataclass(frozen=True, kw_only=True)
class OptionLine(Line):
    """One of `search.lines`. `written` begins with the study's own value, which a run leaves out of its `options`."""

    range: Range | None

    def value_of(self, run: RunConfig) -> Any:
        return run.options.get(self.setting, self.written[0])

    def moved(self, run: RunConfig, value: Any) -> RunConfig:
        return run if value == self.written[0] else replace(run, options={**run.options, self.setting: value})

    def runs(self, run: RunConfig) -> list[RunConfig]:
        return self.at(run, self.written)

    def dimensions(self) -> dict[str, Dimension]:
        return {self.setting: self.range or list(self.written)}
