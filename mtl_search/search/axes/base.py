"""What strategies, the plan and the warnings ask about a setting."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.bracket import Bracket
from mtl_search.search.race.constants import RunCounts
from mtl_search.spec.places import Places
from mtl_search.spec.ranges import Range

Dimension = Range | list[Any]
"""What a sampler draws one value from: a range, or choices."""
Draw = Mapping[str, Any]


class Span(NamedTuple):
    """A winner's value of one setting, the values that it was chosen from, and how to look further."""

    setting: str
    value: Any
    values: Sequence[Any]
    fix: str
    is_grid: bool = True


class RaceSize(NamedTuple):
    """The settings that a race can choose from, the most that pass its first rung, and the runs that they add."""

    candidates: float
    kept: int = 0
    usual: RunCounts = RunCounts(0, 0)
    most: RunCounts = RunCounts(0, 0)


class Axis(ABC):
    """One setting of a run, or several that are chosen together."""

    @abstractmethod
    def runs(self, run: RunConfig) -> list[RunConfig]:
        """`run` at each point of the grid. The first wins a tie."""

    @abstractmethod
    def onward(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        """The next steps outward, where `leader` is on the edge of what was tried."""

    @abstractmethod
    def spans(self, winner: RunConfig, tried: Sequence[RunConfig]) -> Iterator[Span]: ...

    @abstractmethod
    def dimensions(self) -> dict[str, Dimension]: ...

    @abstractmethod
    def drawn(self, run: RunConfig, draw: Draw) -> RunConfig:
        """`run` with the values that a sampler drew from `dimensions`."""


class MethodAxis(Axis):
    """A method's own settings. An instance serves one search, and may keep what it learns from its losses."""

    can_widen = True
    is_fixed = False
    """Whether the method has nothing to tune here."""
    moves_with_decay = False
    """Whether the best of these settings depends on the weight decay, so that a race looks at them again after it."""
    needs_probe = False
    """Whether `place` must be called, with the losses of a short `probe` run, before the grid is known."""

    @abstractmethod
    def describe(self) -> Any:
        """The axis as JSON, for a stage's question."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of points in the grid, which may be too many to list."""

    def check_grid(self, places: Places) -> None:
        """Refuse a grid that cannot be listed."""

    def probe(self, run: RunConfig) -> RunConfig:
        return run

    def place(self, losses: Floats) -> None: ...

    def refinement(self, centre: RunConfig) -> list[RunConfig]:
        """The finer grid around a winner of the first, with the winner in it."""
        return [centre]

    def with_largest_refinement(self, runs: Sequence[RunConfig]) -> RunConfig:
        return runs[0]

    def closing_in(self, leader: RunConfig, tried: Sequence[RunConfig]) -> Iterable[RunConfig]:
        """In place of a refinement, where a probe placed the grid: the next runs on either side of `leader`."""
        return ()

    def holds(self, run: RunConfig) -> bool:
        """Whether a race could have come to `run`'s settings without stepping past an edge."""
        return True

    @abstractmethod
    def typical(self, run: RunConfig) -> RunConfig:
        """`run` in the middle of the grid."""

    @abstractmethod
    def extremes(self, run: RunConfig) -> list[RunConfig]:
        """`run` with one setting at a time moved far."""

    # The rest is where a race looks.

    @abstractmethod
    def race_size(self) -> RaceSize: ...

    def centre(self, run: RunConfig) -> RunConfig:
        """`run` at the settings at which learning rates are compared first."""
        return self.typical(run)

    def entrants(self, bracket: Bracket, leader: RunConfig, until: int) -> list[RunConfig]:
        """The first settings to try, given the centre's first `until` epochs at the best learning rate."""
        return self.runs(leader)

    def neighbours(
        self, bracket: Bracket, leader: RunConfig, tried: Sequence[RunConfig]
    ) -> Iterable[RunConfig]:
        """The settings to try next, most promising first."""
        return self.onward(leader, tried)

    def guess(self, run: RunConfig, losses: Floats) -> RunConfig:
        """`run` at the one point to try, given the losses of equal weights."""
        return self.typical(run)

    @abstractmethod
    def adjacent(self, run: RunConfig, losses: Floats) -> list[RunConfig]:
        """`run` one clear step away, in each direction."""

    def late_starters(self, bracket: Bracket, leader: RunConfig, until: int) -> list[RunConfig]:
        """Runs that trail at `until` but may gain late, and so are tried at the adjacent learning rates too."""
        return []
