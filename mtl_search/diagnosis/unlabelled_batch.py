"""A loss that was NaN because its batch had no label for the task."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed


def check(observed: Observed) -> Iterator[Finding]:
    for task, share in observed.largest_share("unlabelled").items():
        yield Finding(
            "unlabelled-batch",
            "",
            f"The loss of {task} is NaN in up to {100 * share:.3g}% of an epoch's batches, which have no label for "
            "it. The task was left out of those batches.",
            "If its labels are not that rare, look at the data; if they are, let the loss return exactly 0 there.",
        )
