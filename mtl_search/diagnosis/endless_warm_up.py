"""A method whose warm-up takes the whole run."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.core.words import count
from mtl_search.diagnosis.observed import Observed


def check(observed: Observed) -> Iterator[Finding]:
    for name, method in observed.study.active_methods().items():
        if method.warm_up >= observed.study.epochs:
            evidence = f"it warms up for {count(method.warm_up, 'epoch')}, so no run gets as far as the method itself."
            yield Finding("endless-warm-up", name, evidence, "Train for more epochs, or leave it out.")
