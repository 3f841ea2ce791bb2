"""A loss below 0, in a study whose methods need positive ones."""

from collections.abc import Iterator

import numpy as np

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed


def check(observed: Observed) -> Iterator[Finding]:
    if not (methods := observed.sensitive_methods()):
        return
    in_batches = observed.largest_share("negative")
    lowest: dict[str, float] = {}
    for record in observed.runs:
        for task, loss in zip(
            observed.scoring.tasks(record.run.task), np.fmin.reduce(record.losses()), strict=True
        ):
            if -np.inf < loss < lowest.get(task, 0):
                lowest[task] = loss
    for task in observed.scoring.directions:
        if task in lowest or task in in_batches:
            how = (
                f"down to {lowest[task]:.3g} for an epoch"
                if task in lowest
                else f"in up to {in_batches[task]:.0%} of the batches"
            )
            yield Finding(
                "negative-loss",
                "",
                f"The loss of {task} is negative, {how}. Positive losses are needed by {', '.join(methods)}, whose "
                "weights then mean nothing.",
                "Add a constant that keeps this loss above 0, or compare only the other methods.",
            )
