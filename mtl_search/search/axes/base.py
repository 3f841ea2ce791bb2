"""What a strategy, the plan and the results ask about a method's own hyperparameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from mtl_search.core.run_config import RunConfig


class Span(NamedTuple):
    """A winner's value of one setting, the values that it was chosen from, and how to look further."""

    setting: str
    value: Any
    values: Sequence[Any]
    fix: str
    is_grid: bool = True


class Axes(ABC):
    @abstractmethod
    def describe(self) -> Any:
        """The axes as JSON, for the record."""

    @abstractmethod
    def grid(self, run: RunConfig) -> list[RunConfig]:
        """`run` at each point of the first grid."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of those points, which may be too many to list."""

    def refinement(self, centre: RunConfig) -> list[RunConfig]:
        """The finer grid around a winner of the first, with the winner in it."""
        return [centre]

    def holds(self, run: RunConfig) -> bool:
        """Whether a race could have come to `run`'s settings without stepping past an edge."""
        return True

    def onward(self, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        """For `widen`: the next step outward, where `winner` is on the edge of the grid and of what was tried."""
        return ()

    @abstractmethod
    def typical(self, run: RunConfig) -> RunConfig:
        """`run` in the middle of the axes."""

    @abstractmethod
    def extremes(self, run: RunConfig) -> list[RunConfig]:
        """`run` with one setting at a time moved far."""

    @abstractmethod
    def spans(self, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterator[Span]: ...
