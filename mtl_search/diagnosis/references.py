"""References near 0, which Δm divides by."""

from collections.abc import Iterator

import numpy as np

from mtl_search.core.finding import Finding
from mtl_search.core.methods import EQUAL
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.search.state import SearchState

_MOST_OF_DELTA_M = 0.8
# No metric that is positive can improve by more, so a larger change says more about the reference than the method.
_LARGE_CHANGE = 1.0


def deciding_metric(state: SearchState) -> Iterator[Finding]:
    """One metric decides Δm because its reference is tiny."""
    reference, scoring = state.references.val, state.scoring
    columns = [(task, metric) for task, metric in scoring.columns(None) if scoring.weight(task)]
    # Equal weights do not differ from a reference that is their own.
    rivals = (
        each for name, each in state.methods.items() if (name, state.study.baseline) != (EQUAL, "joint")
    )
    winners = ((each.winner, *each.seeds) for each in rivals if each.winner)
    records = (next((r for run in runs if (r := state.records.get(run.key))), None) for runs in winners)
    complete = [each for each in records if each and state.status(each) == "complete"]
    if not reference or len(columns) < 2 or not complete:
        return
    scored = [each.chosen_val(state.scoring) for each in complete]
    ratios = [[each[task][metric] / reference[task][metric] for task, metric in columns] for each in scored]
    typical = np.median(np.abs(np.subtract(ratios, 1)), axis=0)
    weighted = typical * [scoring.weight(task) for task, _ in columns]
    index = int(weighted.argmax())
    if typical[index] > _LARGE_CHANGE and weighted[index] > _MOST_OF_DELTA_M * weighted.sum():
        task, metric = columns[index]
        kind = "equal-weights" if state.study.baseline == "joint" else SINGLE_TASK
        yield Finding(
            "deciding-metric",
            "",
            f"{task}.{metric} decides Δm: its {kind} reference is {reference[task][metric]:.3g}, the winners "
            f"typically differ from that by {typical[index]:,.0%}, and that is {weighted[index] / weighted.sum():.0%} "
            "of all changes.",
            "Read the mean rank and the metrics themselves. Give an auxiliary task no metric, or choose one that "
            "stays away from 0.",
        )


def zero_reference(state: SearchState) -> Iterator[Finding]:
    """The best epoch of a run that gives references was passed over, as one of its metrics was exactly 0."""
    scoring = state.study.scoring(state.scoring.directions)
    sources = {f"{SINGLE_TASK} {task}": outcome for task, outcome in state.baselines.items()}
    for name, outcome in (
        {EQUAL: state.methods[EQUAL]} if state.study.baseline == "joint" else sources
    ).items():
        if outcome.winner is None:
            continue
        record, columns = state.records[outcome.winner.key], scoring.columns(outcome.winner.task)
        signs = np.array([1 if scoring.directions[task][metric] == "min" else -1 for task, metric in columns])
        is_zero = (record.val() == 0) & [task in scoring.scored_tasks for task, _ in columns]
        chosen = record.chosen_row(scoring)
        is_better = (record.val() * signs <= chosen * signs).all(axis=1) & is_zero.any(axis=1)
        if is_better.any():
            epoch = int(is_better.argmax())
            task, metric = columns[int(is_zero[epoch].argmax())]
            metric = metric if outcome.winner.task else f"{task}.{metric}"
            yield Finding(
                "zero-reference",
                name,
                f"epoch {epoch} was better than the reference, but its {metric} is 0, which Δm cannot divide by. So "
                "the reference flatters every method.",
                "Use a metric that stays away from 0, or more validation data.",
            )
