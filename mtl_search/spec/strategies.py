"""The strategies' names, and what a study asks of its strategy while it is read and checked."""

from abc import ABC, abstractmethod
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from mtl_search.core.methods import EQUAL, Method
from mtl_search.core.trainer import Directions
from mtl_search.spec.places import Places

if TYPE_CHECKING:
    from mtl_search.spec.study import Study

StrategyName = Literal["paper", "exhaustive", "fast", "given", "optuna", "portfolio"]
"""Each is a module of `search/strategies/` that has a class of that name."""


class StrategyRules(ABC):
    """The part of `search.strategy.Strategy` that needs no results."""

    searches: ClassVar[bool] = True
    """False where the methods' settings are not searched at all."""
    samples: ClassVar[bool] = False
    """Whether its runs come from the sampler of `search.optuna`, and not from grids."""
    keeps_a_budget: ClassVar[bool] = False
    """Whether all that it trains fits in `search.budget`. Each run is then tested and keeps its weights."""

    def __init__(self, study: "Study") -> None:
        self.study = study

    def defaults(self) -> dict[str, Any]:
        """The fields of the study that have another default under this strategy."""
        return {}

    def needed_methods(self) -> list[str]:
        """The built-in methods that run whether or not the study lists them."""
        return [EQUAL] if self.study.baseline == "joint" else []

    def methods(self) -> dict[str, Method]:
        """Those that are run."""
        return self.study.declared_methods()

    @abstractmethod
    def validate(self) -> None:
        """Raise `section.error_at` for a field that does not suit this strategy."""

    def check_tasks(self, directions: Directions, places: Places) -> None:  # noqa: B027
        """The same, once the tasks are known. Raise `places.error`."""


def strategy_class(name: StrategyName) -> type[StrategyRules]:
    found: type[StrategyRules] = getattr(import_module(f"mtl_search.search.strategies.{name}"), name.title())
    return found
