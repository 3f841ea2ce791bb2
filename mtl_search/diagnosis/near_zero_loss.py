"""A loss that is nearly 0 in some batches alone, as a masked one with an epsilon is where nothing is labelled."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed


def check(observed: Observed) -> Iterator[Finding]:
    methods = observed.sensitive_methods()
    for task, share in observed.largest_share("near_zero").items() if methods else ():
        yield Finding(
            "near-zero-loss",
            "",
            f"The loss of {task} is nearly 0, but not 0, in up to {100 * share:.3g}% of an epoch's batches, and far "
            f"larger in the rest. That misleads {', '.join(methods)}: a tiny loss can take all the weight.",
            "Where a batch has no label for the task, let the loss return exactly 0.",
        )
