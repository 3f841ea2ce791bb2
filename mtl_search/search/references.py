"""The references of Δm, from the searches that give them."""

from collections.abc import Mapping

from mtl_search.core.delta_m import check_reference
from mtl_search.core.records import RunRecord
from mtl_search.core.references import References
from mtl_search.core.scoring import Scoring, mean_metrics
from mtl_search.core.trainer import MetricValues
from mtl_search.search.state import Outcome, lacks_test_split

_ZERO_REFERENCE_FIX = "Use a metric that stays away from 0, or give `baseline` values in the study."


def joint_test(equal: Outcome, records: Mapping[str, RunRecord], scoring: Scoring) -> MetricValues | None:
    test = _mean_test(equal, records, scoring) if equal.done else None
    if test and lacks_test_split(records):
        return scoring.reference
    _check(test or {}, "equal-weights test")
    return test


def _mean_test(outcome: Outcome, records: Mapping[str, RunRecord], scoring: Scoring) -> MetricValues | None:
    """Over the fresh seeds, or else the winner's own."""
    assert outcome.winner is not None
    seeds = [metrics for run in outcome.seeds if (metrics := records[run.key].finite_test(scoring))]
    if not (scored := seeds or [each for each in [records[outcome.winner.key].test(scoring)] if each]):
        return None
    return mean_metrics(scored)


def references_of(
    baselines: Mapping[str, Outcome], given: References, records: Mapping[str, RunRecord], scoring: Scoring
) -> References:
    val, test = ({task: each for task, each in (values or {}).items() if each} for values in given)
    for task, outcome in baselines.items():
        if outcome.winner is None:
            continue
        val[task] = records[outcome.winner.key].chosen_val(scoring)[task]
        if outcome.done and outcome.winner.task == task and (mean := _mean_test(outcome, records, scoring)):
            test[task] = mean[task]
    # With no test split, a seed's one score has one reference.
    if lacks_test_split(records):
        test = {task: val[task] for task in test}
    kind = (
        "single-task"
        if all(each.winner is None or each.winner.task is not None for each in baselines.values())
        else "equal-weights"
    )
    _check(val, f"{kind} validation")
    _check(test, f"{kind} test")
    return References(
        *(values if values.keys() >= set(scoring.scored_tasks) else None for values in (val, test))
    )


def _check(references: MetricValues, kind: str) -> None:
    for task, by_metric in references.items():
        for metric, value in by_metric.items():
            check_reference(value, f"the {kind} reference for {task}.{metric}", _ZERO_REFERENCE_FIX)
