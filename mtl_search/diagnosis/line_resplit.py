"""A line whose values change the held-out data, so that its runs are scored on other samples than the references."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed


def check(observed: Observed) -> Iterator[Finding]:
    for each in observed.evidence.resplit:
        yield Finding(
            "line-resplit",
            "",
            f"With {each.line}={each.value}, {each.split} has other samples, so scores along that line "
            "cannot be compared.",
            "Give the split a generator of its own, as in `random_split(..., generator=torch.Generator()"
            ".manual_seed(0))`, or remove the line.",
        )
