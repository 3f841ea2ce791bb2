"""`strategy: portfolio`: the methods race each other, and all that is trained fits in `search.budget`."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median_high
from typing import Any

from mtl_search.core.methods import BUILT_IN, EQUAL, Method
from mtl_search.core.records import Record
from mtl_search.core.references import References
from mtl_search.core.trainer import Directions
from mtl_search.search.axes.space import Space
from mtl_search.search.cost import StageCost
from mtl_search.search.grids import tidy
from mtl_search.search.sampling import Proposer
from mtl_search.search.state import SearchState
from mtl_search.search.strategies.portfolio import constants
from mtl_search.search.strategies.portfolio.course import Course
from mtl_search.search.strategies.portfolio.shares import Shares
from mtl_search.search.strategy import Strategy
from mtl_search.spec.places import Places
from mtl_search.spec.section import error_at
from mtl_search.spec.task_checks import require_exactly


class Portfolio(Strategy):
    is_raced = keeps_a_budget = True

    def defaults(self) -> dict[str, Any]:
        study = self.study
        # Code that weighs its own losses, or runs on several devices, cannot take each task's gradient.
        has_gradients = study.problem.weighs_with_our_code and study.execution.devices_per_run == 1
        listed = (BUILT_IN[name] for name in constants.METHODS)
        able = (each for each in listed if has_gradients or not each.takes_gradients)
        methods = [each.name for each in able if each.warm_up < study.epochs]
        return {"methods": methods, "baseline": "joint"}

    def needed_methods(self) -> list[str]:
        start = self.study.search.start
        return [EQUAL, *([start.method] if start and start.method in BUILT_IN else [])]

    def validate(self) -> None:
        if self.study.protocol == "fixed":
            message = "`strategy: portfolio` chooses on validation, and `fixed` has none. Use `tuned`."
            raise error_at("protocol", message=message)

    def check_tasks(self, directions: Directions, places: Places) -> None:
        study = self.study
        if (start := study.search.start) and start.weights is not None:
            require_exactly(start.weights, directions, places, ("search", "start", "weights"))
        least = Shares.least(study, directions)
        # One run more than those leaves room for a race.
        if (runs := study.search.budget_runs) and runs < (fewest := sum(least) / study.epochs + 1):
            message = (
                f"{runs:g} full runs are too few: {least.describe(study)}, and the race needs one more. Raise it to "
                f"{fewest:g}"
                + (", or set `baseline: joint`" if least.baselines else "")
                + (", or lower `final_seeds`." if least.seeds else ".")
            )
            raise places.error("search", "budget", message=message)

    def space(self, method: Method, tasks: Sequence[str], task: str | None = None) -> Space:
        """With the start's learning rate and weight decay as its own."""
        space, start = super().space(method, tasks, task), self.study.search.start
        is_listed = sorted(space.rates.written) != sorted(space.rates.default)
        rate = (start and start.lr) or (
            median_high(space.rates.grid) if is_listed else constants.DEFAULT_RATE
        )
        if not is_listed:
            around = [tidy(rate * constants.RATE_FACTOR**step) for step in (0, 1)]
            space.rates = replace(
                space.rates, written=[float(f"{rate / constants.RATE_FACTOR:.2g}"), *around]
            )
        decay = (
            space.start.weight_decay if start is None or start.weight_decay is None else start.weight_decay
        )
        space.start = replace(space.start, lr=rate, weight_decay=decay)
        return space

    def search(
        self, directions: Directions, record: Record, given: References, proposer: Proposer | None
    ) -> SearchState:
        return Course(self, directions, record, given).state()

    def cost(self, directions: Directions) -> list[StageCost]:
        """A time counts as the default number of runs, until an epoch has been timed."""
        runs = self.study.search.budget_runs or constants.RUNS_FOR_A_TIME
        return Shares.of(self.study, directions, runs * self.study.epochs).costs(self.study)
