"""Methods of the study that no run would try."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.core.words import count
from mtl_search.diagnosis.observed import Observed


def endless_warm_up(observed: Observed) -> Iterator[Finding]:
    for name, method in observed.study.active_methods().items():
        if method.warm_up >= observed.study.epochs:
            evidence = f"it warms up for {count(method.warm_up, 'epoch')}, so no run gets as far as the method itself."
            yield Finding("endless-warm-up", name, evidence, "Train for more epochs, or leave it out.")


def left_out(observed: Observed) -> Iterator[Finding]:
    active = observed.study.active_methods()
    if names := [name for name in observed.study.declared_methods() if name not in active]:
        yield Finding(
            "left-out",
            ", ".join(names),
            "left out, for want of settings under `search.given`.",
            "Add them, or shorten `methods`.",
        )
