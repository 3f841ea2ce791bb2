"""The paper's order of stages, which `exhaustive`, `paper` and `fast` each carry out in their own way."""

import json
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import Bracket
from mtl_search.search.by_method import Baselines, ByMethod
from mtl_search.spec import limits
from mtl_search.spec.places import Places
from mtl_search.spec.ranges import Spread
from mtl_search.spec.section import error_at


class LineSearch(ByMethod):
    """The learning rate with the method's own settings, then the weight decay, then each of `search.lines`."""

    @abstractmethod
    def tune_settings(self, bracket: Bracket, space: Space, first: RunConfig) -> RunConfig: ...

    @abstractmethod
    def tune_weight_decay(self, bracket: Bracket, space: Space, winner: RunConfig) -> RunConfig: ...

    def first_run(self, space: Space, baselines: Baselines) -> RunConfig:
        return space.start

    def question_fields(self) -> dict[str, Any]:
        """What every stage's answer depends on, beside its grid and the references."""
        return {"raced": self.is_raced, **({"widen": True} if self.widens else {})}

    def decide(self, bracket: Bracket, question: str, find: Callable[[], RunConfig]) -> RunConfig:
        return bracket.decide(question, find)

    def tune(self, bracket: Bracket, space: Space, baselines: Baselines) -> RunConfig:
        fields, prune = {**self.question_fields(), "reference": baselines.reference}, self.study.search.prune
        fields |= self.study.goal.question_fields(space.start.task, baselines.reference)

        def stage(name: str, run: RunConfig, grid: Any, find: Callable[[], RunConfig]) -> RunConfig:
            question = json.dumps({"stage": name, "from": run.key, "space": grid, **fields}, sort_keys=True)
            return self.decide(bracket, question, find)

        cut = [prune.at, prune.keep] if self.cuts_grid(space.method) else None
        grid = {"lr": space.rates.grid, "axes": space.own.describe(), "cut": cut}
        first = self.first_run(space, baselines)
        winner = stage(stages.GRID, space.start, grid, partial(self.tune_settings, bracket, space, first))
        decays = sorted(space.decays.written)
        winner = stage(
            stages.WEIGHT_DECAY, winner, decays, partial(self.tune_weight_decay, bracket, space, winner)
        )
        for line in space.lines:
            runs, name = line.runs(winner), stages.LINE + line.setting
            winner = stage(
                name, winner, [run.key for run in runs], partial(stages.train_all, bracket, runs, name)
            )
        return winner

    def validate(self) -> None:
        search = self.study.search
        lists: dict[tuple[str | int, ...], Any] = {
            ("search", "lr"): search.lr,
            ("search", "weight_decay"): search.weight_decay.grid,
            ("search", "temperature"): getattr(search.temperature, "grid", None),
            **{("search", "lines", name): values for name, values in search.lines.items()},
        }
        for index, method in enumerate(self.study.declared_methods().values()):
            lists |= {("methods", index, "grid", name): values for name, values in method.grid.items()}
        for path, values in lists.items():
            if isinstance(values, Spread) and values.range.points is None:
                message = f"`strategy: {search.strategy}` tries a grid. Add `points: 5` to the range, or use `optuna`."
                raise error_at(*path, message=message)

    def check_stage_size(self, points: int, places: Places) -> None:
        if (rates := len(self.study.search.lr)) * points > limits.RUNS_IN_A_STAGE:
            message = (
                f"{rates} learning rates × {points} values is too large a grid "
                f"(limit {limits.RUNS_IN_A_STAGE:,} runs). Use fewer values."
            )
            raise places.error("search", "lr", message=message)
