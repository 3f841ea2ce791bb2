"""Losses whose values mislead a weighting method."""

from collections.abc import Iterator

import numpy as np

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed


def negative(observed: Observed) -> Iterator[Finding]:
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


def unlabelled_batch(observed: Observed) -> Iterator[Finding]:
    for task, share in observed.largest_share("unlabelled").items():
        yield Finding(
            "unlabelled-batch",
            "",
            f"The loss of {task} is NaN in up to {100 * share:.3g}% of an epoch's batches, which have no label for "
            "it. The task was left out of those batches.",
            "If its labels are not that rare, look at the data; if they are, let the loss return exactly 0 there.",
        )


def near_zero(observed: Observed) -> Iterator[Finding]:
    """As a masked loss with an epsilon is, in a batch where nothing is labelled."""
    methods = observed.sensitive_methods()
    for task, share in observed.largest_share("near_zero").items() if methods else ():
        yield Finding(
            "near-zero-loss",
            "",
            f"The loss of {task} is nearly 0, but not 0, in up to {100 * share:.3g}% of an epoch's batches, and far "
            f"larger in the rest. That misleads {', '.join(methods)}: a tiny loss can take all the weight.",
            "Where a batch has no label for the task, let the loss return exactly 0.",
        )
