"""Methods that `strategy: given` has no settings for."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed


def check(observed: Observed) -> Iterator[Finding]:
    active = observed.study.active_methods()
    if names := [name for name in observed.study.declared_methods() if name not in active]:
        yield Finding(
            "left-out",
            ", ".join(names),
            "left out, for want of settings under `search.given`.",
            "Add them, or shorten `methods`.",
        )
