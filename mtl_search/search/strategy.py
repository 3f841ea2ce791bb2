"""What every strategy does, and what the rest of the package may ask of one."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, cast

from mtl_search.core.methods import BASELINE, Method
from mtl_search.core.records import Record
from mtl_search.core.references import References
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Directions
from mtl_search.search.axes.space import Space
from mtl_search.search.cost import StageCost
from mtl_search.search.sampling import Proposer
from mtl_search.search.state import SearchState
from mtl_search.spec.search_space import Search
from mtl_search.spec.strategies import StrategyRules
from mtl_search.spec.study import Study


class Strategy(StrategyRules):
    """Finds winners as a pure function of the study and the history: no I/O, no clock, no chance."""

    prunes: ClassVar[bool] = True
    is_raced: ClassVar[bool] = False
    """Whether it moves between a method's settings in place of listing them. It then widens unless told not to."""

    @abstractmethod
    def search(
        self, directions: Directions, record: Record, given: References, proposer: Proposer | None
    ) -> SearchState:
        """As far as the record allows."""

    @abstractmethod
    def cost(self, directions: Directions) -> list[StageCost]:
        """The most that each stage can train."""

    @property
    def widens(self) -> bool:
        return self.is_raced if self.study.search.widen is None else self.study.search.widen

    def space(self, method: Method, tasks: Sequence[str], task: str | None = None) -> Space:
        return Space(self.study, method, tasks, task, widens=self.widens, is_raced=self.is_raced)

    def space_of(self, run: RunConfig) -> Space:
        method = self.study.declared_methods().get(run.method, BASELINE)
        return self.space(method, list(run.weights or ()), run.task)

    def given_run(self, space: Space) -> RunConfig | None:
        """The run that the study names in place of a search, if any."""
        return None

    def cuts_grid(self, method: Method) -> bool:
        """Whether the method's first grid is cut as `search.prune` says."""
        return False

    def unpruned(self) -> Search:
        """The search that `plan` compares this one with."""
        return self.study.search.model_copy(update={"strategy": "exhaustive", "widen": False})


def strategy_of(study: Study) -> Strategy:
    return cast(Strategy, study.rules)
