"""How far a race's runs train before each cut, and how many epochs it may spend."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import NamedTuple, Self

from mtl_search.search.grids import share_of
from mtl_search.search.race import constants
from mtl_search.search.race.constants import RunCounts
from mtl_search.spec.study import Study

# About half of the epochs are those of runs that go on from a pause.
_USUAL_RESTART_POWER = 0.75


class Rungs(NamedTuple):
    """The epochs at which runs pause or end. On a short schedule some coincide."""

    first: int
    second: int
    third: int
    end: int

    def distinct(self) -> list[int]:
        return sorted(set(self))


@dataclass(frozen=True)
class Budget:
    """The most runs that a stage starts and the most epochs it trains. On ordinary results it trains `usual`."""

    runs: int
    epochs: int
    usual: int
    rungs: Rungs
    effort: float = 1.0
    reserved: Mapping[int, int] = field(default_factory=dict)
    """By rung, the epochs that it must leave to the later ones."""

    @classmethod
    def of_runs(cls, runs: int, length: int, usual_runs: float) -> Self:
        """For runs that never pause."""
        return cls(runs, runs * length, int(usual_runs * length), Rungs(length, length, length, length))

    @classmethod
    def of_halving(
        cls, study: Study, warm_up: int, candidates: float, usual: RunCounts, most: RunCounts, extra_runs: int
    ) -> Self:
        """For three rungs before the end. `extra_runs` are kept for `Race.last_rung`."""
        effort, end = study.search.effort, study.epochs
        first, second, third = (
            min(end, warm_up + share_of(share * effort, max(1, end - warm_up))) for share in constants.RUNGS
        )
        # Where a paused run starts again, so late a pause would cost more than it could save.
        rungs = Rungs(first, second, end if study.problem.restarts else third, end)
        lengths = (first, second - first, end - second)
        to_first, to_second, to_end = (
            at_effort(runs, effort) * length for runs, length in zip(most, lengths, strict=True)
        )
        extra = extra_runs * end
        epochs = int(min(to_first + to_second + to_end + extra, candidates * end))
        reserved = {
            first: to_second + to_end + extra,
            second: to_end + extra,
            rungs.third: at_effort(most.end, effort) * (end - rungs.third) + extra,
            end: extra,
        }
        expected = sum(
            min(runs * effort**constants.USUAL_EFFORT_POWER, candidates) * length
            for runs, length in zip(usual, lengths, strict=True)
        )
        runs, is_tight = int(min(epochs // first, candidates)), epochs < candidates * end
        return cls(runs, epochs, min(round(expected), epochs), rungs, effort, reserved if is_tight else {})

    def with_restarts(self) -> Self:
        """Where a run that goes on from a pause starts again."""
        rungs = self.rungs.distinct()
        factor = max(total / rung for total, rung in zip(accumulate(rungs), rungs, strict=True))
        usual = round(factor**_USUAL_RESTART_POWER * self.usual)
        return replace(self, epochs=math.ceil(factor * self.epochs), usual=usual)


def at_effort(runs: float, effort: float) -> int:
    return max(1, math.ceil(runs * effort))
