"""Where `fast` looks for UW-SO's temperature and for scalarization's weights."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.search import probes, stages, temperatures
from mtl_search.search.bracket import Bracket
from mtl_search.search.race import keeping_pace
from mtl_search.search.weights import WeightSpace
from mtl_search.spec.search_space import Temperature
from mtl_search.spec.study import Study

_FIRST_STEPS = (-2, 0, 2, 5)
_FIRST_RATES = 2
_SWEEPS = 6


class Course(Protocol):
    """One method's space. Making it trains the probes."""

    entrants: list[RunConfig]
    extra_short_runs: int
    """What the size of the space adds to the race's budget."""

    def neighbours(self, leader: RunConfig, heat: Sequence[RunConfig]) -> Iterable[RunConfig]:
        """Runs to try next, at the leader's learning rate."""

    def hedges(self, ranked: Sequence[RunConfig], until: int) -> list[RunConfig]:
        """Runs that go on whatever their rank, because a short run says little about how they end."""


class TemperatureCourse:
    extra_short_runs = 0

    def __init__(self, bracket: Bracket, study: Study) -> None:
        self._bracket = bracket
        self.entrants: list[RunConfig] = []
        if temperatures.is_placed(study):
            ranked, anchor = probes.place_temperature(bracket, study)
            self._ladder = temperatures.Ladder.around(anchor, _FIRST_STEPS)
        else:
            assert isinstance(study.search.temperature, Temperature)
            self._ladder = temperatures.Ladder.of_grid(study.search.temperature)
            start = replace(stages.starting_run(study, "uw-so"), temperature=self._ladder.warm)
            ranked = probes.rank_learning_rates(bracket, study, start)
            self.entrants += ranked
        for run in ranked[:_FIRST_RATES]:
            self.entrants += [replace(run, temperature=value) for value in self._ladder.first]

    def neighbours(self, leader: RunConfig, heat: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return self._ladder.closing_in(leader, self._bracket.runs())

    def hedges(self, ranked: Sequence[RunConfig], until: int) -> list[RunConfig]:
        """Near-equal weights, in case the others collapse late; and the coldest run that has not, which gains late."""
        leader = ranked[0]
        sound = keeping_pace(self._bracket, (run for run in ranked if run.lr == leader.lr), leader, until)
        coldest = min(sound, key=lambda run: run.temperature or 0, default=leader)
        return [replace(leader, temperature=self._ladder.warm), coldest]


class WeightCourse:
    def __init__(self, bracket: Bracket, study: Study, tasks: Sequence[str]) -> None:
        self._space = space = WeightSpace.of(study.search.scalarization, tasks)
        equal = space.nearest(stages.starting_run(study, "scalarization"), np.ones(len(tasks)))
        ranked = probes.rank_learning_rates(bracket, study, equal)
        self._losses = bracket.losses(ranked[0], probes.length(study.epochs))[-1]
        self.entrants = [ranked[0], *space.against_losses(ranked[0], self._losses), *ranked[1:]]
        self.extra_short_runs = _SWEEPS * 2 * (space.groups - 1)

    def neighbours(self, leader: RunConfig, heat: Sequence[RunConfig]) -> Iterable[RunConfig]:
        return self._space.moves(leader, heat, self._losses)

    def hedges(self, ranked: Sequence[RunConfig], until: int) -> list[RunConfig]:
        """The best run with another learning rate, which a crowd of weights at the leader's would push out."""
        return [run for run in ranked if run.lr != ranked[0].lr][:1]
