"""The search itself: from a study and the record to the work that is ready, or the winners."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any, Protocol

from mtl_search.core.delta_m import check_reference
from mtl_search.core.evidence import Evidence as Facts
from mtl_search.core.methods import BASELINE, Method
from mtl_search.core.records import Record, RunRecord
from mtl_search.core.references import References
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.core.trainer import Directions, MetricValues
from mtl_search.search import fast, paper, sampled, stages
from mtl_search.search.axes import axes_of
from mtl_search.search.axes.base import Axes
from mtl_search.search.bracket import FINAL, Bracket, NoWinner, Waiting
from mtl_search.search.evidence import Evidence, Recorded
from mtl_search.search.joint_space import Space
from mtl_search.search.state import Outcome, SearchState
from mtl_search.spec.study import Study

_ZERO_REFERENCE_FIX = "Use a metric that stays away from 0, or give `baseline` values in the study."


class Strategy(Protocol):
    """Finds the winners of the first two stages."""

    def tune_settings(
        self, bracket: Bracket, study: Study, method: Method, axes: Axes, start: RunConfig
    ) -> RunConfig: ...

    def tune_weight_decay(self, bracket: Bracket, study: Study, winner: RunConfig) -> RunConfig: ...


def decide(
    study: Study,
    directions: Directions,
    record: Record,
    given: References | None = None,
    facts: Facts | None = None,
    *,
    strategy: Strategy | None = None,
    proposer: sampled.Proposer | None = None,
) -> SearchState:
    """`given` are references from the study or from another search, which replace those tasks' baselines.

    `strategy` takes the place of the study's own.
    """
    scoring, given = study.scoring(directions), given or References({}, {})
    trained = study.baseline_tasks(directions)
    baselines = {
        task: run_baseline(study, task, Recorded(record, scoring, proposer), strategy) for task in trained
    }
    references = _references(baselines, given, record.runs, scoring)
    scoring = replace(scoring, reference=references.val)
    evidence = Recorded(record, scoring, proposer)
    leaders = [outcome.leader for outcome in baselines.values()]
    methods = {
        name: run_method(study, method, list(directions), evidence, references.val, strategy, leaders)
        for name, method in study.active_methods().items()
    }
    return SearchState(study, record.runs, baselines, methods, references, scoring, facts or Facts())


def run_baseline(study: Study, task: str, evidence: Evidence, strategy: Strategy | None = None) -> Outcome:
    def tune(bracket: Bracket) -> RunConfig:
        if run := study.given_run(BASELINE, task):
            return stages.line(bracket, [run], stages.GIVEN)
        return _tune(bracket, study, BASELINE, study.starting_run(BASELINE, task), [task], None, strategy)

    return _outcome(tune, evidence, study.reference_seeds)


def run_method(
    study: Study,
    method: Method,
    tasks: Sequence[str],
    evidence: Evidence,
    reference: MetricValues | None = None,
    strategy: Strategy | None = None,
    baselines: Sequence[RunConfig | None] = (),
) -> Outcome:
    """`baselines` are their leaders, or None for one whose learning rate is still open."""

    def tune(bracket: Bracket) -> RunConfig:
        start = study.starting_run(method)
        if run := study.given_run(method):
            return run
        if study.protocol == "fixed" and study.final_seeds and _has_one_candidate(study, method):
            return axes_of(study, method, tasks).typical(start)
        return _tune(bracket, study, method, start, tasks, reference, strategy, baselines)

    return _outcome(tune, evidence, study.final_seeds)


def _tune(
    bracket: Bracket,
    study: Study,
    method: Method,
    start: RunConfig,
    tasks: Sequence[str],
    reference: MetricValues | None,
    strategy: Strategy | None,
    baselines: Sequence[RunConfig | None] = (),
) -> RunConfig:
    """The learning rate with the method's own settings, then the weight decay, then each line.

    A stage's question holds all that its answer depends on, so that an edit of the study asks a new one. Questions
    are part of the folder format: a new field may enter them only where it differs from what was assumed so far.
    """
    if study.search.strategy == "optuna":
        return sampled.tune(bracket, Space(study, method, start, tasks), reference)
    search, axes = study.search, axes_of(study, method, tasks)
    is_raced = search.strategy == "fast"
    strategy = strategy or (fast if is_raced else paper)
    how: dict[str, Any] = {"raced": is_raced, "reference": reference}
    how |= {"effort": search.effort} if is_raced and search.effort != 1 else {}
    how |= {"widen": True} if search.widens else {}

    def stage(name: str, run: RunConfig, space: Any, find: Callable[[], RunConfig]) -> RunConfig:
        question = json.dumps({"stage": name, "from": run.key, "space": space, **how}, sort_keys=True)
        if survivors := bracket.survivors(question):
            find = partial(fast.take_over, bracket, survivors, find)
        return bracket.decide(question, find)

    cut = [search.prune.at, search.prune.keep] if paper.is_cut(study, method) else None
    space = {"lr": sorted(search.lr), "axes": axes.describe(), "cut": cut}
    first = fast.first_run(study, start, baselines) if strategy is fast else start
    winner = stage(
        stages.GRID, start, space, partial(strategy.tune_settings, bracket, study, method, axes, first)
    )
    decays = sorted(search.weight_decay.grid)
    winner = stage(
        stages.WEIGHT_DECAY, winner, decays, partial(strategy.tune_weight_decay, bracket, study, winner)
    )
    for name in study.lines_of(start):
        runs, line = stages.over_line(study, name, winner), stages.LINE + name
        winner = stage(line, winner, [run.key for run in runs], partial(stages.line, bracket, runs, line))
    return winner


def _has_one_candidate(study: Study, method: Method) -> bool:
    search = study.search
    one_setting = len(search.lr) == 1 and search.weight_decay.grid == [search.weight_decay.start]
    one_point = not method.axis and all(len(values) == 1 for values in method.grid.values())
    return one_setting and one_point and not search.lines


def _outcome(tune: Callable[[Bracket], RunConfig], evidence: Evidence, seeds: int) -> Outcome:
    """However far the search of one method or baseline gets."""
    bracket = Bracket(evidence)
    outcome = Outcome(bracket.needs, bracket.allowances, bracket.decisions, bracket.resumed)
    try:
        with suppress(NoWinner):
            outcome.winner = winner = tune(bracket)
            outcome.seeds = stages.fresh_seeds(winner, seeds)
            # A worker needs the references to know which epoch's weights to keep.
            if not evidence.can_rank(winner):
                raise Waiting
            bracket.train(outcome.seeds, winner.epochs, FINAL)
        outcome.done, outcome.stage = True, "done"
    except Waiting:
        outcome.stage = bracket.stage or "waiting"
    outcome.leader = bracket.leader
    return outcome


def _references(
    baselines: Mapping[str, Outcome], given: References, records: Mapping[str, RunRecord], scoring: Scoring
) -> References:
    val, test = ({task: each for task, each in (values or {}).items() if each} for values in given)
    for task, outcome in baselines.items():
        if outcome.winner is None:
            continue
        val[task] = records[outcome.winner.key].chosen_val(scoring)[task]
        if outcome.done:
            seeds = [metrics for run in outcome.seeds if (metrics := records[run.key].finite_test(scoring))]
            scored = seeds or [metrics for metrics in [records[outcome.winner.key].test(scoring)] if metrics]
            test[task] = {metric: fmean(each[task][metric] for each in scored) for metric in val[task]}
    for split, values in (("validation", val), ("test", test)):
        for task, by_metric in values.items():
            for metric, value in by_metric.items():
                check_reference(
                    value, f"the single-task {split} reference for {task}.{metric}", _ZERO_REFERENCE_FIX
                )
    return References(
        *(values if len(values) == len(scoring.scored_tasks) else None for values in (val, test))
    )
