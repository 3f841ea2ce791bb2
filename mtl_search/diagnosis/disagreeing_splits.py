"""Splits that disagree in scale or meaning, by their numbers or by the scores on them."""

from collections.abc import Iterable, Iterator

import numpy as np

from mtl_search.core.evidence import ClassCounts, ScaleGap
from mtl_search.core.finding import Finding
from mtl_search.core.trainer import Direction
from mtl_search.core.words import listed, percent, quoted
from mtl_search.diagnosis.observed import MOST_NAMED, Observed
from mtl_search.diagnosis.splits import NAMES

_CODE = "splits-disagree"
_FIX = "Prepare every split in the same way: one scaling, fitted on training, the same units and the same labels."
_ERROR_RATIO, _SHARE_RATIO, _TINY_RATIO = 10, 4, 100
_LEAST_GAP = 0.5
"""A small split can move a share by less, and an error near 0 by a large factor."""
_AGREEING_RUNS = 0.75


def check(observed: Observed) -> Iterator[Finding]:
    """The scores speak only where the data has not named the cause."""
    profile = observed.evidence.table_profile
    if profile and any(in_data(profile.scale_gaps, profile.class_counts)):
        return  # that is among the table's findings, which `init` gives too
    yield from list(in_data(observed.evidence.scale_gaps)) or _in_scores(observed)


def in_data(gaps: Iterable[ScaleGap], counts: Iterable[ClassCounts] = ()) -> Iterator[Finding]:
    sizes: dict[str, dict[str, float]] = {}
    for gap in gaps:
        sizes.setdefault(gap.what, {}).update(zip(gap.splits, gap.sizes, strict=True))
    found = [
        f"the typical size of {what} is "
        + ", ".join(f"{each[split]:.3g} in {name}" for split, name in NAMES.items() if split in each)
        for what, each in sizes.items()
    ]
    if found := [*found, *filter(None, map(_lacked_classes, counts))]:
        yield Finding(_CODE, "", f"The splits disagree: {listed(found, MOST_NAMED, '; ')}.", _FIX)


def _lacked_classes(counts: ClassCounts) -> str:
    shares = {split: sum(rows[len(counts.classes) :]) / sum(rows) for split, rows in counts.rows.items()}
    split = max(shares, key=shares.__getitem__)
    if shares[split] <= _LEAST_GAP:
        return ""
    rows = f"{percent(shares[split])} of the {NAMES[split]} rows"
    return f"{quoted(counts.task)} is a class that training lacks in {rows}"


def _in_scores(observed: Observed) -> Iterator[Finding]:
    """Compares a model's test score with its validation score, and their gap with all that it has learnt."""
    scoring, rows = observed.scoring, dict[tuple[str, str], list[tuple[float, float, float]]]()
    for record in () if scoring.average_last else observed.runs:
        if (tested := record.tested) and not tested.on_validation and tested.epoch < record.epochs:
            val = record.val()
            for index, (task, metric) in enumerate(scoring.columns(record.run.task)):
                scores = val[0, index], val[tested.epoch, index], tested.metrics[task][metric]
                rows.setdefault((task, metric), []).append(scores)
    found = []
    for (task, metric), each in rows.items():
        apart = [scores[1:] for scores in each if _are_apart(*scores, scoring.directions[task][metric])]
        if len(apart) >= _AGREEING_RUNS * len(each):
            on_val, on_test = np.median(apart, axis=0)
            found.append(f"{task}.{metric} is {on_val:.3g} on validation and {on_test:.3g} on test")
    if found:
        evidence = f"The splits disagree: for the same weights, {listed(found, MOST_NAMED, '; ')}."
        yield Finding(_CODE, "", evidence, f"{_FIX} Work out the metric alike on both.")


def _are_apart(first: float, val: float, test: float, direction: Direction) -> bool:
    low, high = sorted((val, test))
    has_learnt_some = (test > val) == (direction == "min") and high - low < abs(first - val) / 2
    if has_learnt_some or not np.isfinite([val, test]).all():
        return False
    if direction == "max":
        if high > 100 or (0 < low <= 1 < high):  # as a percentage and a share are
            return high >= 2 * _ERROR_RATIO * low > 0
        ceiling = 1 if high <= 1 else 100
        low, high = 1 - high / ceiling, 1 - low / ceiling
    elif low <= 0:
        return False
    if high - low <= _LEAST_GAP:
        return direction == "min" and high >= _TINY_RATIO * low
    return high >= low * (_SHARE_RATIO if high <= 1 else _ERROR_RATIO)
