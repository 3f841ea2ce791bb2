"""`RunConfig.temperature`: on the study's grid, or on a ladder that is placed from the task losses."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from statistics import median_low
from typing import Any, Literal

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.axes.base import Dimension, Draw, MethodAxis, RaceSize, Span
from mtl_search.search.axes.ladder import EQUAL_WEIGHTS, Ladder, anchor, refined_temperatures, spread_of
from mtl_search.search.axes.line import Line
from mtl_search.search.bracket import Bracket
from mtl_search.search.grids import share_of
from mtl_search.search.race import constants
from mtl_search.search.race.extrapolation import could_win, is_behind
from mtl_search.spec.search_space import Temperature

_DEFAULT = Temperature()


class Temperatures(MethodAxis):
    def __init__(self, written: Temperature | Literal["auto"], *, widens: bool, is_raced: bool) -> None:
        """Until it is placed, `auto` counts as the default grid, which is as large. A race takes that for `auto`."""
        self._written = given = _DEFAULT if written == "auto" else written
        is_default = (sorted(given.grid), given.refine_step) == (_DEFAULT.grid, _DEFAULT.refine_step)
        self.needs_probe, self._is_raced = written == "auto" or (is_default and is_raced), is_raced
        fix = "Widen `search.temperature.grid`."
        self._line = Line("temperature", given.grid, fix, _DEFAULT.grid, math.inf if widens else None)
        self._near_equal = math.inf

    @cached_property
    def _ladder(self) -> Ladder:
        return Ladder.of_grid(self._written, self._line.values)

    def probe(self, run: RunConfig) -> RunConfig:
        return self._line.moved(run, EQUAL_WEIGHTS)

    def place(self, losses: Floats) -> None:
        self._ladder = Ladder.around(anchor(losses))

    def describe(self) -> Any:
        return "auto" if self.needs_probe else [self._line.grid, self._written.refine_step]

    @property
    def size(self) -> int:
        return len(self._line.grid)

    def runs(self, run: RunConfig) -> list[RunConfig]:
        return self._line.at(run, self._ladder.grid if self.needs_probe else self._line.grid)

    def refinement(self, centre: RunConfig) -> list[RunConfig]:
        if not (step := self._written.refine_step):
            return [centre]
        return self._line.at(centre, refined_temperatures(self._line.grid, _temperature(centre), step))

    def with_largest_refinement(self, runs: Sequence[RunConfig]) -> RunConfig:
        return max(runs, key=lambda run: len(self.refinement(run)))

    def closing_in(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return self._ladder.closing_in(leader, tried)

    def holds(self, run: RunConfig) -> bool:
        return self.needs_probe or run.temperature in Ladder.of_grid(self._written, self._line.grid).values

    def onward(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return () if self.needs_probe or self._line.ceiling is None else self._line.onward(leader, tried)

    def spans(self, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterator[Span]:
        tried = [run for run in tried if run.temperature != EQUAL_WEIGHTS]
        if not self.needs_probe:
            yield from self._line.spans(winner, tried)
        # A race's warmest run has as good as equal weights, and nothing lies beyond that.
        elif not self._is_raced or winner.temperature != max(map(_temperature, tried)):
            fix = "To look further, give `search.temperature` a grid around it."
            yield Span("temperature", winner.temperature, list(map(_temperature, tried)), fix, is_grid=False)

    def dimensions(self) -> dict[str, Dimension]:
        return self._line.dimensions()

    def drawn(self, run: RunConfig, draw: Draw) -> RunConfig:
        return self._line.drawn(run, draw)

    def typical(self, run: RunConfig) -> RunConfig:
        return self._line.moved(run, median_low(self._line.grid))

    def extremes(self, run: RunConfig) -> list[RunConfig]:
        grid = self._line.grid
        return self._line.at(run, [EQUAL_WEIGHTS if self.needs_probe else grid[-1], grid[0]])

    def race_size(self) -> RaceSize:
        if (size := len(self._ladder.values)) == 1:
            return RaceSize(1)
        return RaceSize(
            size, constants.TEMPERATURES_KEPT, constants.USUAL_TEMPERATURES, constants.MOST_TEMPERATURES
        )

    def centre(self, run: RunConfig) -> RunConfig:
        """At the grid's warmest, which cannot collapse."""
        return self._line.moved(run, self._ladder.grid[-1])

    def entrants(self, bracket: Bracket, leader: RunConfig, until: int) -> list[RunConfig]:
        spread = spread_of(bracket.losses(leader, min(until, share_of(0.5, leader.epochs))))
        self._near_equal = constants.NEAR_EQUAL * spread
        return self._line.at(
            leader, (self._ladder.nearest(each * spread) for each in constants.FIRST_TEMPERATURES)
        )

    def neighbours(
        self, bracket: Bracket, leader: RunConfig, tried: Sequence[RunConfig]
    ) -> Iterable[RunConfig]:
        """Around the best run but the centre, which lies far off. Between two that tie there is nothing to find."""
        warm, until, ceiling = self._ladder.grid[-1], bracket.needs[leader.key].until, math.inf
        others = [run for run in tried if run.temperature not in (warm, EQUAL_WEIGHTS)]
        if leader.temperature == warm and (alike := [run for run in others if run.lr == leader.lr]):
            until = min(bracket.needs[run.key].until for run in alike)
            leader = next(iter(bracket.ranked(alike, until)), leader)
        if bracket.cost(centre := self.centre(leader), until) == 0:
            if is_behind(bracket, leader, centre, until):
                others.append(centre)
            elif not is_behind(bracket, centre, leader, until):
                if _temperature(leader) > self._near_equal:
                    return ()
                ceiling = _temperature(leader)
        others += [] if self.needs_probe else [centre]
        closer = self.closing_in(leader, self._line.at(leader, map(_temperature, others)))
        return (run for run in closer if _temperature(run) < ceiling)

    def guess(self, run: RunConfig, losses: Floats) -> RunConfig:
        return self._near(run, constants.ONLY_TEMPERATURE * spread_of(losses), losses)

    def adjacent(self, run: RunConfig, losses: Floats) -> list[RunConfig]:
        factor = constants.TEMPERATURE_FACTOR
        near = (self._near(run, _temperature(run) * each, losses) for each in (1 / factor, factor))
        return [
            self._ladder.moved(run, side) if each == run else each
            for side, each in zip((-1, 1), near, strict=True)
        ]

    def _near(self, run: RunConfig, temperature: float, losses: Floats) -> RunConfig:
        if self.needs_probe:
            self.place(losses)
        return self._line.moved(run, self._ladder.nearest(temperature))

    def late_starters(self, bracket: Bracket, leader: RunConfig, until: int) -> list[RunConfig]:
        """Behind a much warmer leader, the coldest run that has not collapsed."""
        colder = (
            run for run in bracket.runs() if constants.MUCH_WARMER * _temperature(run) < _temperature(leader)
        )
        sound = (
            run for run in colder if bracket.cost(run, until) == 0 and could_win(bracket, run, leader, until)
        )
        return sorted(sound, key=lambda run: (_temperature(run), bracket.score(run, until)))[:1]


def _temperature(run: RunConfig) -> float:
    assert run.temperature is not None
    return run.temperature
