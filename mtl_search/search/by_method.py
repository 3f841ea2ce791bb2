"""The strategies that tune each baseline and each method by itself."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from mtl_search.core.methods import BASELINE, EQUAL
from mtl_search.core.records import Record
from mtl_search.core.references import References
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Directions, MetricValues
from mtl_search.search import stages
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import FINAL, Bracket, NoWinner, Waiting
from mtl_search.search.cost import StageCost, WorstCase, by_stage
from mtl_search.search.history import History, Recorded
from mtl_search.search.references import joint_test, references_of
from mtl_search.search.sampling import Proposer
from mtl_search.search.state import Outcome, SearchState
from mtl_search.search.strategy import Strategy


class Baselines(NamedTuple):
    """What a method's search may use of those that gave the references. None stands for what is not known yet."""

    reference: MetricValues | None = None
    outcomes: Sequence[Outcome] = ()
    joint: Outcome | None = None
    """Under `baseline: joint`, the search of equal weights, short of its fresh seeds."""

    @property
    def leaders(self) -> list[RunConfig | None]:
        return [outcome.leader for outcome in ([self.joint] if self.joint else self.outcomes)]


class ByMethod(Strategy):
    @abstractmethod
    def tune(self, bracket: Bracket, space: Space, baselines: Baselines) -> RunConfig:
        """The winner of one method or baseline, with each choice made through `Bracket.decide`.

        A question holds all that its answer depends on, so that an edit of the study asks a new one. Questions are
        part of the folder format: a new field may enter them only where it differs from what was assumed so far.
        """

    def search(
        self, directions: Directions, record: Record, given: References, proposer: Proposer | None
    ) -> SearchState:
        study, scoring = self.study, self.study.scoring(directions)
        history = Recorded(record, scoring, proposer)
        tasks, joint = list(directions), None
        baselines = self.run_baselines(study.baseline_tasks(directions), history)
        sources = dict(baselines)
        if study.baseline == "joint":
            joint = self.run_joint(tasks, replace(history, finds_joint=True))
            sources = dict.fromkeys(scoring.scored_tasks, joint)
        references = references_of(sources, given, record.runs, scoring)
        referenced = replace(scoring, reference=references.val)
        known = Baselines(references.val, list(baselines.values()), joint)
        methods = self.run_methods(tasks, Recorded(record, referenced, proposer), known)
        if joint is not None and references.val is not None:
            references = References(references.val, joint_test(methods[EQUAL], record.runs, referenced))
        return SearchState(study, record.runs, baselines, methods, references, referenced)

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
