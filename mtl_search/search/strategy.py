"""What every strategy does, and what the rest of the package may ask of one."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import ClassVar, NamedTuple, cast

from mtl_search.core.methods import BASELINE, EQUAL, Method
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Directions, MetricValues
from mtl_search.search import stages
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import FINAL, Bracket, NoWinner, Waiting
from mtl_search.search.cost import StageCost, WorstCase, by_stage
from mtl_search.search.history import History
from mtl_search.search.state import Outcome
from mtl_search.spec.search_space import Search
from mtl_search.spec.strategies import StrategyRules
from mtl_search.spec.study import Study


class Baselines(NamedTuple):
    """What a method's search may use of those that gave the references. None stands for what is not known yet."""

    reference: MetricValues | None = None
    outcomes: Sequence[Outcome] = ()
    joint: Outcome | None = None
    """Under `baseline: joint`, the search of equal weights, short of its fresh seeds."""

    @property
    def leaders(self) -> list[RunConfig | None]:
        return [outcome.leader for outcome in ([self.joint] if self.joint else self.outcomes)]


class Strategy(StrategyRules):
    """Finds winners as a pure function of the study and the history: no I/O, no clock, no chance."""

    prunes: ClassVar[bool] = True
    is_raced: ClassVar[bool] = False
    """Whether it moves between a method's settings in place of listing them. It then widens unless told not to."""

    @abstractmethod
    def tune(self, bracket: Bracket, space: Space, baselines: Baselines) -> RunConfig:
        """The winner of one method or baseline, with each choice made through `Bracket.decide`.

        A question holds all that its answer depends on, so that an edit of the study asks a new one. Questions are
        part of the folder format: a new field may enter them only where it differs from what was assumed so far.
        """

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

    def run_baselines(self, tasks: Sequence[str], history: History) -> dict[str, Outcome]:
        return {task: self.run(self.space(BASELINE, [task], task), history, Baselines()) for task in tasks}

    def run_joint(self, tasks: Sequence[str], history: History) -> Outcome:
        """The search of equal weights, where its winner is to give the references."""
        return self._tuned(self.space(self.methods()[EQUAL], tasks), history, Baselines())

    def run_methods(self, tasks: Sequence[str], history: History, baselines: Baselines) -> dict[str, Outcome]:
        """Each method by itself, so that adding one changes no other's winner."""
        return {
            name: self.run(self.space(method, tasks), history, baselines)
            for name, method in self.methods().items()
        }

    def cost(self, directions: Directions) -> list[StageCost]:
        """The most that each stage can train."""
        tasks, restarts = list(directions), self.study.problem.restarts
        worst = WorstCase(len(tasks), self.costliest_scores(tasks))
        baselines = self.run_baselines(self.study.baseline_tasks(directions), worst)
        return [
            cost
            for outcomes in (baselines, self.run_methods(tasks, worst, Baselines()))
            for name, outcome in outcomes.items()
            for cost in by_stage(name, outcome, is_baseline=outcomes is baselines, restarts=restarts)
        ]

    def costliest_scores(self, tasks: Sequence[str]) -> Mapping[str, float]:
        """By run key, scores of 0 or more that lead to the most training. Every other run scores −1."""
        return {}

    def unpruned(self) -> Search:
        """The search that `plan` compares this one with."""
        return self.study.search.model_copy(update={"strategy": "exhaustive", "widen": False})

    def run(self, space: Space, history: History, baselines: Baselines) -> Outcome:
        """The search of one method or baseline and its fresh seeds, as far as the history allows."""
        joint = baselines.joint if space.method.name == EQUAL else None
        outcome = joint or self._tuned(space, history, baselines)
        if (winner := outcome.winner) is None:
            return outcome
        count = self.study.reference_seeds if space.method is BASELINE else self.study.final_seeds
        seeds, bracket = stages.fresh_seeds(winner, count), Bracket(history)
        # A worker needs the references to know which epoch's weights to keep.
        if not history.can_rank(winner):
            return replace(outcome, seeds=seeds)
        is_done = bracket.request(seeds, winner.epochs, FINAL)
        needs, stage = outcome.needs | bracket.needs, "done" if is_done else FINAL
        return replace(outcome, needs=needs, seeds=seeds, done=is_done, stage=stage)

    def _tuned(self, space: Space, history: History, baselines: Baselines) -> Outcome:
        bracket = Bracket(history)
        outcome = Outcome(bracket.needs, bracket.budgets, bracket.decisions, bracket.resumed)
        try:
            with suppress(Waiting):
                outcome.winner = self._winner(bracket, space, baselines)
            outcome.stage = bracket.stage or "waiting"
        except NoWinner:
            outcome.done, outcome.stage = True, "done"
        outcome.leader = bracket.leader
        return outcome

    def _winner(self, bracket: Bracket, space: Space, baselines: Baselines) -> RunConfig:
        study, is_baseline = self.study, space.method is BASELINE
        is_baseline |= study.baseline == "joint" and space.method.name == EQUAL
        if run := self.given_run(space):
            return stages.train_all(bracket, [run], stages.GIVEN) if is_baseline else run
        # The fixed protocol would only score the one candidate on test, as its fresh seeds are anyway.
        has_no_choice = space.own.is_fixed and not study.search.lines and space.size == 1
        if study.protocol == "fixed" and study.final_seeds and not is_baseline and has_no_choice:
            return space.own.typical(space.start)
        return self.tune(bracket, space, baselines)


def strategy_of(study: Study) -> Strategy:
    return cast(Strategy, study.rules)
