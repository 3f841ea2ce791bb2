"""All that the search of one method or baseline varies."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

from mtl_search.core.methods import Method
from mtl_search.core.run_config import RunConfig
from mtl_search.search.axes.base import Axis, Dimension, Draw, MethodAxis, Span
from mtl_search.search.axes.keywords import Keywords
from mtl_search.search.axes.line import DecayLine, Line, OptionLine
from mtl_search.search.axes.temperatures import Temperatures
from mtl_search.search.axes.weights import Weights, shares_of
from mtl_search.spec.search_space import Search
from mtl_search.spec.study import Study

_DEFAULT = Search()


class Space:
    """`start` is the run that all others are variations of, and `own` has the method's own settings."""

    def __init__(
        self,
        study: Study,
        method: Method,
        tasks: Sequence[str],
        task: str | None,
        *,
        widens: bool,
        is_raced: bool,
    ) -> None:
        self.study, self.method, self.start = study, method, study.starting_run(method, task)
        search, decay, ceiling = study.search, study.search.weight_decay, math.inf if widens else None
        self.rates = Line("lr", search.lr, "Widen `search.lr`.", _DEFAULT.lr, ceiling)
        fix, default = "Widen `search.weight_decay.grid`.", _DEFAULT.weight_decay.grid
        self.decays = DecayLine("weight_decay", decay.grid, fix, default, ceiling, start=decay.start)
        self.own: MethodAxis
        if method.axis == "ladder":
            self.own = Temperatures(study.temperatures(method), widens=widens, is_raced=is_raced)
        elif method.axis == "simplex":
            self.own = Weights(search.scalarization, tasks, widens=widens, is_raced=is_raced)
        else:
            self.own = Keywords(method, widens=widens)

    @cached_property
    def lines(self) -> list[OptionLine]:
        study, lines = self.study, []
        for name in study.lines_of(self.start):
            own, fix = study.own_value(name), f"Widen `search.lines.{name}`."
            values = [own, *(value for value in study.line_values(name) if value != own)]
            lines.append(OptionLine(name, values, fix, range=study.line_range(name)))
        return lines

    @property
    def _axes(self) -> list[Axis]:
        return [self.rates, self.decays, self.own, *self.lines]

    @property
    def size(self) -> int:
        """The number of all combinations of the grids."""
        lines = (self.rates, self.decays, *self.lines)
        return self.own.size * math.prod(len(line.runs(self.start)) for line in lines)

    def spans(self, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterator[Span]:
        return (span for axis in self._axes for span in axis.spans(winner, tried))

    def dimensions(self) -> dict[str, Dimension]:
        return {name: each for axis in self._axes for name, each in axis.dimensions().items()}

    def run(self, draw: Draw) -> RunConfig:
        run = self.start
        for axis in self._axes:
            run = axis.drawn(run, draw)
        return run

    def draw(self, run: RunConfig) -> Draw:
        """A draw that gives this run."""
        return {**self.study.flat_settings(run), **shares_of(run)}
