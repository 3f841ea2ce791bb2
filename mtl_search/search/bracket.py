"""The search for one method or one baseline, written as straight-line code.

A strategy asks its bracket for runs and reads their scores. Where a result is missing, `Waiting` ends the call,
and what was asked for is the work that is ready. The next call starts again from the top.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.evidence import Evidence


class Waiting(Exception):
    """The next decision needs results that have not arrived."""


class NoWinner(Exception):
    """Every candidate diverged or failed."""


@dataclass(slots=True)
class Need:
    """A run that the search wants trained to `until` epochs, and scored on test if `tested`.

    `stage` is the first stage that asked for it, and `stages` says how far each stage took it.
    """

    run: RunConfig
    stage: str
    stages: dict[str, int]
    until: int = 0
    tested: bool = False
    met: bool = False
    pruned: bool = False
    continued: bool = False


class Allowance(NamedTuple):
    """The most runs that a stage starts and the most epochs it trains, where those depend on the results."""

    runs: int
    epochs: int


class Bracket:
    """Collects what one strategy asks for, and shows it no result that it has not asked for."""

    def __init__(self, evidence: Evidence) -> None:
        self.needs: dict[str, Need] = {}
        self.allowances: dict[str, Allowance] = {}
        self.stage = ""
        self._evidence = evidence
        self._waiting = False

    def request(self, runs: Iterable[RunConfig], until: int, stage: str, *, tested: bool = False) -> bool:
        """Ask for runs without waiting. True where all of them can be ranked at `until`."""
        self.stage = stage
        arrived = True
        for run in runs:
            need = self.needs.get(run.key) or self.needs.setdefault(run.key, Need(run, stage, {}))
            if until > need.until:
                need.continued = need.until > 0
                need.until, need.tested, need.pruned = until, tested, False
                need.stages[stage] = until
                need.met = self._evidence.has(run, until, tested)
            arrived &= need.met and self._evidence.can_rank(run)
        self._waiting |= not arrived
        return arrived

    def wait(self) -> None:
        """Go on only if all that was asked for has arrived."""
        if self._waiting:
            raise Waiting

    def train(self, runs: Iterable[RunConfig], until: int, stage: str, *, tested: bool = False) -> None:
        self.request(runs, until, stage, tested=tested)
        self.wait()

    def prune(self, runs: Iterable[RunConfig]) -> None:
        """Give up paused runs, whose checkpoints are then deleted."""
        for run in runs:
            need = self.needs[run.key]
            need.pruned = need.until < run.epochs

    def prune_all_but(self, runs: Iterable[RunConfig]) -> None:
        kept = {run.key for run in runs}
        self.prune(need.run for key, need in self.needs.items() if key not in kept)

    def runs(self) -> list[RunConfig]:
        """All that have been asked for, in that order."""
        return [need.run for need in self.needs.values()]

    def allow(self, stage: str, *, runs: int, epochs: int) -> None:
        """Declare a stage's limit, for the cost estimate. Do so whether or not the results call for the stage."""
        self.allowances[stage] = Allowance(runs, epochs)

    def cost(self, run: RunConfig, until: int) -> int | None:
        """The epochs that asking for `run` would add. None for one that was pruned, diverged or failed.

        Call it only once all that was asked for has arrived.
        """
        need = self.needs.get(run.key)
        if need is None:
            return until
        is_over = need.pruned or not math.isfinite(self.score(run, need.until))
        return None if is_over else max(0, until - need.until)

    def score(self, run: RunConfig, until: int) -> float:
        assert until <= self.needs[run.key].until
        return self._evidence.score(run, until)

    def losses(self, run: RunConfig, until: int) -> Floats:
        assert until <= self.needs[run.key].until
        return self._evidence.losses(run, until)

    def ranked(self, runs: Sequence[RunConfig], until: int) -> list[RunConfig]:
        """The runs that did not diverge or fail, best first. A tie goes to the earlier of `runs`."""
        scored = sorted((self.score(run, until), index) for index, run in enumerate(runs))
        return [runs[index] for score, index in scored if math.isfinite(score)]

    def best(self, runs: Sequence[RunConfig]) -> RunConfig:
        """The best of fully trained runs."""
        ranked = self.ranked(runs, runs[0].epochs) if runs else []
        if not ranked:
            raise NoWinner
        return ranked[0]
