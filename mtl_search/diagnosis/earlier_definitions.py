"""Methods that a search runs as an earlier release defined them."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.core.run_config import DEFINITIONS
from mtl_search.diagnosis.observed import Observed

_FIX = "For the authors' definition, start a new search with another --out, and with no `definitions` in the study."


def check(observed: Observed) -> Iterator[Finding]:
    study = observed.study
    if study.definitions == DEFINITIONS:
        return
    methods = study.active_methods()
    differences = {
        name: method.earlier.difference
        for name, method in methods.items()
        if method.earlier and not method.earlier.options.keys() <= {*method.options, *method.grid}
    }
    takers = ", ".join(
        name for name, each in methods.items() if each.takes_gradients and not each.at_features
    )
    if takers and study.problem.earlier:
        differences = {takers: study.problem.earlier.difference, **differences}
    for subject, difference in differences.items():
        evidence = f"this search keeps the definition of mtl-search 0.1, in which {difference}."
        yield Finding("earlier-definition", subject, evidence, _FIX)
