"""`strategy: fast`: the paper's search space, explored by races that drop runs once they cannot win."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import median_high, median_low
from typing import Any

from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Directions
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import Bracket, Waiting
from mtl_search.search.by_method import Baselines
from mtl_search.search.strategies.fast import decays, second_sweep, settings, survivors
from mtl_search.search.strategies.line_search import LineSearch
from mtl_search.spec.places import Places


class Fast(LineSearch):
    is_raced = True

    def check_tasks(self, directions: Directions, places: Places) -> None:
        for method in self.methods().values():
            self.check_stage_size(math.prod(map(len, method.grid.values())), places)

    def question_fields(self) -> dict[str, Any]:
        effort = self.study.search.effort
        return super().question_fields() | ({"effort": effort} if effort != 1 else {})

    def decide(self, bracket: Bracket, question: str, find: Callable[[], RunConfig]) -> RunConfig:
        if left := bracket.recorded(survivors.PREFIX + question):
            find = partial(survivors.finish, bracket, left, find)
        return super().decide(bracket, question, find)

    def first_run(self, space: Space, baselines: Baselines) -> RunConfig:
        """At the baselines' learning rate, as theirs is the one search that every method can follow alike."""
        rates, grid = [run.lr for run in baselines.leaders if run], space.rates.grid
        if len(rates) < len(baselines.leaders) and len(grid) > 1:
            raise Waiting
        return replace(space.start, lr=median_low(rates) if rates else median_high(grid))

    def tune_settings(self, bracket: Bracket, space: Space, first: RunConfig) -> RunConfig:
        return settings.winner(bracket, space, first)

    def tune_weight_decay(self, bracket: Bracket, space: Space, winner: RunConfig) -> RunConfig:
        if space.decays.grid == [winner.weight_decay]:
            return winner
        winner = decays.winner(bracket, space, winner)
        return second_sweep.winner(bracket, space, winner) if second_sweep.follows(space) else winner
