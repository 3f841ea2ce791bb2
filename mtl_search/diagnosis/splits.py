"""Splits that share samples, or that change along a line."""

from collections.abc import Iterator

from mtl_search.core.evidence import Evidence
from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed

NAMES = {"train": "training", "val": "validation", "test": "test"}


def shared_samples(observed: Observed) -> Iterator[Finding]:
    for each in observed.evidence.shared_samples:
        first, second = each.splits
        if "val" in each.splits and observed.study.protocol == "fixed":
            continue
        examples = ", ".join(f"{second}[{j}] is {first}[{i}]" for i, j in each.examples)
        effect = (
            "settings and epochs are chosen on test data" if first == "val" else "they have been trained on"
        )
        whose = f" of {each.task}" if each.task else ""
        yield Finding(
            "shared-samples",
            "",
            f"{each.shared:,} of {each.of:,} {NAMES[second]} samples{whose} "
            f"are {NAMES[first]} samples too ({examples}), so {effect} and the scores are optimistic.",
            "Split the data so that no sample, and no copy of one, is in two splits.",
        )


def validates_on_test(evidence: Evidence) -> bool:
    """A stray copy is named, but does not make validation a test set."""
    return any(e.splits == ("val", "test") and e.shared >= e.of / 10 for e in evidence.shared_samples)


def line_resplit(observed: Observed) -> Iterator[Finding]:
    """Such a line's runs are scored on other samples than the references."""
    for each in observed.evidence.resplit:
        yield Finding(
            "line-resplit",
            "",
            f"With {each.line}={each.value}, {each.split} has other samples, so scores along that line "
            "cannot be compared.",
            "Give the split a generator of its own, as in `random_split(..., generator=torch.Generator()"
            ".manual_seed(0))`, or remove the line.",
        )
