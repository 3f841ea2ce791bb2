"""A baseline's epochs that were passed over, as one of their metrics was exactly 0."""

from collections.abc import Iterator

import numpy as np

from mtl_search.core.finding import Finding
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.search.state import SearchState


def check(state: SearchState) -> Iterator[Finding]:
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
