"""One metric that decides Δm because its reference is tiny."""

from collections.abc import Iterator

import numpy as np

from mtl_search.core.finding import Finding
from mtl_search.search.state import SearchState

_MOST_OF_DELTA_M = 0.8
# No metric that is positive can improve by more, so a larger change says more about the reference than the method.
_LARGE_CHANGE = 1.0


def check(state: SearchState) -> Iterator[Finding]:
    reference, columns = state.references.val, state.scoring.columns(None)
    winners = ((each.winner, *each.seeds) for each in state.methods.values() if each.winner)
    records = (next((r for run in runs if (r := state.records.get(run.key))), None) for runs in winners)
    scored = [
        each.chosen_val(state.scoring)
        for each in records
        if reference and each and state.status(each) == "complete"
    ]
    if reference is None or len(columns) < 2 or not scored:
        return
    changes = np.abs(
        [[each[task][metric] / reference[task][metric] - 1 for task, metric in columns] for each in scored]
    )
    typical = np.median(changes, axis=0)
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
