"""What `problems.table.checks` found while it had the table's cells at hand."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed


def check(observed: Observed) -> Iterator[Finding]:
    return (Finding(*each) for each in observed.facts.get("table_findings", ()))
