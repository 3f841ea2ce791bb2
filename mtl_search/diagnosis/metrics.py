"""Metrics that are worked out wrongly, or cannot be worked out."""

from collections.abc import Iterator

import numpy as np

from mtl_search.core.finding import Finding
from mtl_search.core.records import RunRecord
from mtl_search.core.words import count
from mtl_search.diagnosis.observed import Observed


def misused(observed: Observed) -> Iterator[Finding]:
    """A metric that gets its arguments swapped, or a metric or loss that broadcasts them."""
    for each in observed.evidence.misused_metrics:
        name, detail = each.name, each.detail
        if each.kind == "swapped":
            evidence = f"{name} gives its predictions to {detail} as the truth, so its values are wrong."
            fix = f"A metric gets (predictions, targets): write `lambda p, t: {detail}(t, p)`."
        else:
            evidence = (
                f"{name} broadcasts the shapes {detail}, and so compares each prediction with every target."
            )
            fix = "Give them one shape, as with `prediction.squeeze(-1)`."
        yield Finding(f"metric-{each.kind}", "", evidence, fix)


def not_finite(observed: Observed) -> Iterator[Finding]:
    """In some epochs of runs that did not diverge."""
    found: dict[tuple[str, str], list[tuple[RunRecord, int]]] = {}
    for record in observed.runs:
        # In a run under way, a last epoch with no metric at all may yet turn out to be divergence.
        is_missing = ~np.isfinite(record.val())
        if record.diverged or (is_missing[-1].all() and record.epochs < record.run.epochs):
            continue
        for index in np.flatnonzero(is_missing.any(axis=0)):
            column = observed.scoring.columns(record.run.task)[index]
            found.setdefault(column, []).append((record, int(is_missing[:, index].argmax())))
    for (task, metric), [(first, epoch), *others] in found.items():
        yield Finding(
            "nan-metric",
            "",
            f"{task}.{metric} is not finite in some epochs of {count(len(others) + 1, 'run')}, such as epoch {epoch} "
            f"of {first.run.describe()}. Such an epoch cannot be a run's best.",
            "Give the metric a value where it is not defined, such as 0 for a correlation with a constant.",
        )
