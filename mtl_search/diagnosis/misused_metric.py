"""A metric that gets its arguments swapped, or a metric or loss that broadcasts them."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed


def check(observed: Observed) -> Iterator[Finding]:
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
