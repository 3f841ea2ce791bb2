"""The search itself: from a study and the record to the work that is ready, or the winners."""

from collections.abc import Mapping
from dataclasses import replace
from statistics import fmean

from mtl_search.core.delta_m import check_reference
from mtl_search.core.evidence import Evidence
from mtl_search.core.records import Record, RunRecord
from mtl_search.core.references import References
from mtl_search.core.scoring import Scoring
from mtl_search.core.trainer import Directions
from mtl_search.search.history import Recorded
from mtl_search.search.sampling import Proposer
from mtl_search.search.state import Outcome, SearchState, lacks_test_split
from mtl_search.search.strategy import Baselines, Strategy, strategy_of
from mtl_search.spec.study import Study

_ZERO_REFERENCE_FIX = "Use a metric that stays away from 0, or give `baseline` values in the study."


def decide(
    study: Study,
    directions: Directions,
    record: Record,
    given: References | None = None,
    facts: Evidence | None = None,
    *,
    strategy: Strategy | None = None,
    proposer: Proposer | None = None,
) -> SearchState:
    """`given` are references from the study or from another search, which replace those tasks' baselines.

    `strategy` takes the place of the study's own.
    """
    scoring, given = study.scoring(directions), given or References({}, {})
    strategy, history = strategy or strategy_of(study), Recorded(record, scoring, proposer)
    baselines = {task: strategy.run_baseline(task, history) for task in study.baseline_tasks(directions)}
    references = _references(baselines, given, record.runs, scoring)
    scoring = replace(scoring, reference=references.val)
    known = Baselines(references.val, [outcome.leader for outcome in baselines.values()])
    methods = strategy.run_methods(list(directions), Recorded(record, scoring, proposer), known)
    return SearchState(study, record.runs, baselines, methods, references, scoring, facts or Evidence())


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
    # With no test split, a seed's one score has one reference.
    if lacks_test_split(records):
        test = {task: val[task] for task in test}
    for split, values in (("validation", val), ("test", test)):
        for task, by_metric in values.items():
            for metric, value in by_metric.items():
                check_reference(
                    value, f"the single-task {split} reference for {task}.{metric}", _ZERO_REFERENCE_FIX
                )
    return References(
        *(values if len(values) == len(scoring.scored_tasks) else None for values in (val, test))
    )
