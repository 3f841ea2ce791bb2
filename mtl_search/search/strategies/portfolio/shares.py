"""How a budget is shared out before anything is known."""

import math
from typing import NamedTuple, Self

from mtl_search.core.methods import EQUAL
from mtl_search.core.trainer import Directions
from mtl_search.search import stages
from mtl_search.search.bracket import FINAL
from mtl_search.search.cost import ANY_METHOD, StageCost
from mtl_search.search.state import Role
from mtl_search.search.strategies.portfolio import constants
from mtl_search.spec.study import Study


class Shares(NamedTuple):
    """In epochs of equal weights. What the first two leave unspent goes to the race of methods."""

    baselines: float
    rates: float
    methods: float
    seeds: float

    @classmethod
    def least(cls, study: Study, directions: Directions) -> Self:
        """What the runs take that cannot be left out."""
        start = study.search.start_method
        runs = (
            len(study.baseline_tasks(directions)) * (1 + (study.baseline_seeds or 0)),
            1,
            0 if start == EQUAL else study.declared_methods()[start].usual_price(len(directions)),
            0 if study.budget_sets_seeds else study.final_seeds,
        )
        return cls(*(each * study.epochs for each in runs))

    @classmethod
    def of(cls, study: Study, directions: Directions, whole: float) -> Self:
        least, methods = cls.least(study, directions), study.active_methods()
        spare = max(0.0, whole - sum(least))
        dearest = max(method.usual_price(len(directions)) for method in methods.values())
        seeds = constants.SEED_SHARE * whole if whole >= constants.SEEDS_FROM * study.epochs else 0
        seeds = min(seeds, study.final_seeds * (dearest + 1) * study.epochs)
        more_seeds = min(max(0.0, seeds - least.seeds), spare / 2)
        spare -= more_seeds
        baselines = max(0.0, constants.BASELINE_SHARE * whole - least.baselines) if least.baselines else 0.0
        spare -= (baselines := min(baselines, spare / 2))
        rates = constants.RATE_SHARE * spare
        more = (baselines, rates, spare - rates, more_seeds)
        return cls(*(own + added for own, added in zip(least, more, strict=True)))

    def describe(self, study: Study) -> str:
        parts = {
            "the single-task baselines take": self.baselines,
            "the start takes": self.rates + self.methods,
            "the fresh seeds take": self.seeds,
        }
        return ", ".join(f"{what} {epochs / study.epochs:g}" for what, epochs in parts.items() if epochs)

    def costs(self, study: Study) -> list[StageCost]:
        """A stage's runs are as many as could reach its first rung."""
        rows: list[tuple[str, Role, str, int]] = [
            (ANY_METHOD, "baseline", stages.RATES, constants.rungs(study.epochs)[0]),
            (EQUAL, "search", stages.RATES, constants.rungs(study.epochs)[0]),
            (ANY_METHOD, "search", stages.RACE, constants.rungs(study.epochs)[0]),
            (ANY_METHOD, "final", FINAL, study.epochs),
        ]
        # Rounded as running sums, so that no epoch is lost between two stages.
        ends = [math.floor(sum(self[:count]) + 1e-6) for count in range(len(self) + 1)]
        return [
            StageCost(name, role, stage, epochs // shortest, epochs, epochs)
            for (name, role, stage, shortest), begin, end in zip(rows, ends, ends[1:], strict=False)
            if (epochs := end - begin)
        ]
