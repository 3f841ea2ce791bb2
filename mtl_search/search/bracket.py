"""The runs of one method or one baseline, through which a strategy can be straight-line code.

A strategy asks its bracket for runs and reads their scores. Where a result is missing, `Waiting` ends the call,
and what was asked for is the work that is ready. The next call starts again from the top.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mtl_search.core.records import UNSCORED, Decision
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import OVER_LIMITS, Floats
from mtl_search.search.history import History
from mtl_search.search.race.budget import Budget

FINAL = "final"
"""The stage of the fresh seeds."""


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


class Bracket:
    """Collects what one strategy asks for, and shows it no result that it has not asked for."""

    def __init__(self, history: History, *, tests_all: bool = False) -> None:
        self._tests_all = tests_all
        self.needs: dict[str, Need] = {}
        self.budgets: dict[str, Budget] = {}
        """By stage, where what it trains depends on the results. `plan` counts these in place of the runs."""
        self.decisions: dict[str, Decision] = {}
        self.resumed: Counter[str] = Counter()
        """By stage, the epochs that runs had behind them when they went on from a pause."""
        self.stage = ""
        self.leader: RunConfig | None = None
        """The winner of the latest stage."""
        self.history = history
        self._waiting = False

    def decide(self, question: str, find: Callable[[], RunConfig]) -> RunConfig:
        """The winner of a stage: from the record if it has one, and only otherwise from `find`."""
        if (decision := self.history.decision(question)) is not None:
            for run, stages in decision.runs:
                for stage, until in stages.items():
                    self.request([run], until, stage)
            self.wait()
        else:
            earlier, winner = len(self.needs), None
            with suppress(NoWinner):
                winner = find()
            begun = [(need.run, dict(need.stages)) for need in list(self.needs.values())[earlier:]]
            decision = self.decisions[question] = Decision(winner, begun)
        self.prune_all_but([])
        if decision.winner is None:
            raise NoWinner
        self.leader = decision.winner
        return decision.winner

    def recorded(self, question: str) -> list[RunConfig]:
        """The runs that the record lists under a question."""
        decision = self.history.decision(question)
        return [run for run, _ in decision.runs] if decision else []

    def proposed(self, question: str, request: Any, stage: str) -> list[RunConfig]:
        """A sampler's runs. They are recorded at once, as it need not give the same ones twice."""
        if (decision := self.history.decision(question)) is None:
            if (runs := self.history.propose(request)) is None:
                self.stage = stage
                raise Waiting
            decision = self.decisions[question] = Decision(None, [(run, {}) for run in runs])
        return [run for run, _ in decision.runs]

    def request(self, runs: Iterable[RunConfig], until: int, stage: str) -> bool:
        """Ask for runs without waiting. True where all of them can be ranked at `until`."""
        self.stage = stage
        arrived = True
        for run in runs:
            need = self.needs.get(run.key) or self.needs.setdefault(run.key, Need(run, stage, {}))
            if until > need.until:
                need.continued = need.until > 0
                self.resumed[stage] += need.until
                need.until, need.pruned = until, False
                # A baseline is scored on test while its weights are at hand.
                need.tested = self._tests_all or run.task is not None or stage == FINAL
                need.stages[stage] = until
                need.met = self.history.has(run, until, need.tested and until == run.epochs)
            arrived &= need.met and self.history.can_rank(run)
        self._waiting |= not arrived
        return arrived

    def wait(self) -> None:
        """Go on only if all that was asked for has arrived."""
        if self._waiting:
            raise Waiting

    def train(self, runs: Iterable[RunConfig], until: int, stage: str) -> None:
        self.request(runs, until, stage)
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
        return self.history.score(run, until)

    def delta_m(self, run: RunConfig, until: int) -> float:
        """The score with no penalty. Take gains and gaps from this, as the score jumps at the goal's limits."""
        score = self.score(run, until)
        return self.history.delta_m(run, until) if OVER_LIMITS <= score < UNSCORED else score

    def breaks_limits(self, run: RunConfig, until: int) -> bool:
        return self.score(run, until) != self.delta_m(run, until)

    def could_meet_limits(self, run: RunConfig, until: int) -> bool:
        """Whether it does, or would if each doubling of its epochs gained what the last one did."""
        if not self.breaks_limits(run, until) or until == 1:
            return True
        score, earlier = self.score(run, until), self.score(run, (until + 1) // 2)
        return math.log2(run.epochs / until) * (earlier - score) >= score - OVER_LIMITS

    def percent(self, run: RunConfig, until: int) -> float:
        """The change in a run's score that stands for one percent in its metrics."""
        return self.history.percent(run, until)

    def curve(self, run: RunConfig, until: int) -> Floats:
        assert until <= self.needs[run.key].until
        return self.history.curve(run, until)

    def losses(self, run: RunConfig, until: int) -> Floats:
        assert until <= self.needs[run.key].until
        return self.history.losses(run, until)

    def ranked(self, runs: Sequence[RunConfig], until: int) -> list[RunConfig]:
        """The runs that did not diverge or fail, best first. A tie goes to the earlier of `runs`."""
        scored = sorted((self.score(run, until), index) for index, run in enumerate(runs))
        ranked = [runs[index] for score, index in scored if math.isfinite(score)]
        if not ranked or scored[len(ranked) - 1][0] < OVER_LIMITS:
            return ranked
        # Early on, even good runs break the limits. So the best Δm that may yet meet them comes second.
        hopeful = (run for run in ranked if until < run.epochs and self.could_meet_limits(run, until))
        best = min(hopeful, key=lambda run: self.delta_m(run, until), default=None)
        if best and self.breaks_limits(best, until):
            return list(dict.fromkeys([ranked[0], best, *ranked]))
        return ranked

    def best(self, runs: Sequence[RunConfig]) -> RunConfig:
        """The best of fully trained runs."""
        ranked = self.ranked(runs, runs[0].epochs) if runs else []
        if not ranked:
            raise NoWinner
        return ranked[0]
