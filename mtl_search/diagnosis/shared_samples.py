"""Samples that two splits share.

The fact has an entry for each such pair: the two `splits`, the `task` if each has its own data, how many of the
second split's samples are `shared`, `of` how many were compared, and a few `examples` as pairs of indices.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed

FACT = "shared_samples"

_NAMES = {"train": "training", "val": "validation", "test": "test"}


def check(observed: Observed) -> Iterator[Finding]:
    for each in observed.facts.get(FACT, ()):
        first, second = each["splits"]
        if "val" in each["splits"] and observed.study.protocol == "fixed":
            continue
        examples = ", ".join(f"{second}[{j}] is {first}[{i}]" for i, j in each["examples"])
        effect = (
            "settings and epochs are chosen on test data" if first == "val" else "they have been trained on"
        )
        whose = f" of {each['task']}" if each["task"] else ""
        yield Finding(
            "shared-samples",
            "",
            f"{each['shared']:,} of {each['of']:,} {_NAMES[second]} samples{whose} "
            f"are {_NAMES[first]} samples too ({examples}), so {effect} and the scores are optimistic.",
            "Split the data so that no sample, and no copy of one, is in two splits.",
        )


def validates_on_test(facts: Mapping[str, Any]) -> bool:
    """A stray copy is named, but does not make validation a test set."""
    return any(e["splits"] == ["val", "test"] and e["shared"] >= e["of"] / 10 for e in facts.get(FACT, ()))
