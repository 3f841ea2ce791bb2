"""Single-task references near 0, which Δm divides by."""

from collections.abc import Iterator

import numpy as np

from mtl_search.core.finding import Finding
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.search.state import SearchState

_MOST_OF_DELTA_M = 0.8
# No metric that is positive can improve by more, so a larger change says more about the reference than the method.
_LARGE_CHANGE = 1.0


def deciding_metric(state: SearchState) -> Iterator[Finding]:
    """One metric decides Δm because its reference is tiny."""
    reference, columns = state.references.val, state.scoring.columns(None)
    winners = ((each.winner, *each.seeds) for each in state.methods.values() if each.winner)
    records = (next((r for run in runs if (r := state.records.get(run.key))), None) for runs in winners)
    complete = [each for each in records if each and state.status(each) == "complete"]
    if not reference or len(columns) < 2 or not complete:
        return
    scored = [each.chosen_val(state.scoring) for each in complete]
    ratios = [[each[task][metric] / reference[task][metric] for task, metric in columns] for each in scored]
    typical = np.median(np.abs(np.subtract(ratios, 1)), axis=0)
    index = int(typical.argmax())
    if typical[index] > max(_LARGE_CHANGE, _MOST_OF_DELTA_M * typical.sum()):
        task, metric = columns[index]
        yield Finding(
            "deciding-metric",
            "",
            f"{task}.{metric} decides Δm: its single-task reference is {reference[task][metric]:.3g}, the winners "
            f"typically differ from that by {typical[index]:,.0%}, and that is {typical[index] / typical.sum():.0%} "
            "of all changes.",
            "Read the mean rank and the metrics themselves. Give an auxiliary task no metric, or choose one that "
            "stays away from 0.",
        )


def zero_reference(state: SearchState) -> Iterator[Finding]:
    """A baseline's best epoch was passed over, as one of its metrics was exactly 0."""
    for task, outcome in state.baselines.items():
        if outcome.winner is None:
            continue
        record, directions = state.records[outcome.winner.key], state.scoring.directions[task]
        signs = np.array([1 if each == "min" else -1 for each in directions.values()])
        chosen = np.array(list(record.chosen_val(state.scoring)[task].values()))
        is_better = (record.val() * signs <= chosen * signs).all(axis=1) & (record.val() == 0).any(axis=1)
        if is_better.any():
            epoch = int(is_better.argmax())
            metric = list(directions)[int((record.val()[epoch] == 0).argmax())]
            yield Finding(
                "zero-reference",
                f"{SINGLE_TASK} {task}",
                f"epoch {epoch} was better than the reference, but its {metric} is 0, which Δm cannot divide by. So "
                "the reference flatters every method.",
                "Use a metric that stays away from 0, or more validation data.",
            )
