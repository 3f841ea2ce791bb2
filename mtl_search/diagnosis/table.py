"""What would make a table's results mislead."""

from collections.abc import Iterator
from functools import partial

from mtl_search.core.evidence import ClassCounts, IdColumn, IdKind, TableProfile, TimeColumn
from mtl_search.core.finding import Finding
from mtl_search.core.words import count, listed, number_label, percent, quoted
from mtl_search.diagnosis import disagreeing_splits
from mtl_search.diagnosis.observed import Observed

_FEWEST_SUBJECTS: dict[IdKind, int] = {"subject": 5, "identifier": 10, "serial": 20}
"""The plainer a column's name, the fewer different values make it an identifier."""
_LEAST_SEEN_SHARE = 0.2
_FEWEST_TIMES, _LEAST_ORDERED_SHARE = 20, 0.9
"""Fewer times may be the levels of a design. The order may start again, as for each of several stations."""
_LEAST_CORRELATION, _STANDARD_ERRORS = 0.2, 3.5
_LOPSIDED_SHARE = 0.85
_RARE_SHARE, _FEWEST_POSITIVE_ROWS = 0.25, 5
_FEWEST_MINORITY_ROWS, _MOST_HELD_OUT = 3, 0.35
_ADD_ROWS = "Add rows of the rarer classes"


def check(observed: Observed) -> Iterator[Finding]:
    yield from observed.evidence.table_findings
    if observed.evidence.table_profile:
        reference = "equal-weights" if observed.study.baseline == "joint" else "single-task"
        yield from table_findings(observed.evidence.table_profile, reference)


def table_findings(profile: TableProfile, reference: str = "single-task") -> Iterator[Finding]:
    yield from _far_off_values(profile)
    yield from disagreeing_splits.in_data(profile.scale_gaps, profile.class_counts)
    for column in profile.id_columns:
        yield from _subject_column(column)
    if in_order := list(filter(_is_time_series, profile.time_columns)):
        yield _time_order(max(in_order, key=lambda each: (each.ordered_share, each.times)))
    for judge in (_lopsided_accuracy, partial(_rare_f1, reference=reference), _few_of_a_class):
        for counts in profile.class_counts:
            yield from judge(counts)


def _far_off_values(profile: TableProfile) -> Iterator[Finding]:
    columns: dict[str, list[str]] = {}
    for each in profile.far_off_values:
        columns.setdefault(number_label(each.value), []).append(
            f"{quoted(each.column)} ({count(each.rows, 'row')}, {percent(each.share)}; "
            f"the others run from {each.others[0]:g} to {each.others[1]:g})"
        )
    fix = f"If it marks a missing value, set `missing: [{', '.join([*map(quoted, profile.missing), *columns])}]`."
    for value, where in columns.items():
        evidence = f"{value} lies far from the other values of {listed(where, 5)}."
        yield Finding("far-off-value", "", evidence, fix)


def _subject_column(found: IdColumn) -> Iterator[Finding]:
    if found.values >= _FEWEST_SUBJECTS[found.kind] and found.seen_share >= _LEAST_SEEN_SHARE:
        yield Finding(
            "subject-column",
            "",
            f"{quoted(found.column)} looks like a subject's identifier: it has {found.values:,} values, and "
            f"{percent(found.seen_share)} of the test rows share theirs with a training row. The random split then "
            "scores subjects that the network has seen.",
            f"To score new ones, set `split: {{group: {found.column!r}}}`.",
        )


def _is_time_series(found: TimeColumn) -> bool:
    """Where a row says nothing of the next, a random split is sound whatever their order."""
    in_order = found.times >= _FEWEST_TIMES and found.ordered_share >= _LEAST_ORDERED_SHARE
    return in_order and found.correlation >= max(_LEAST_CORRELATION, _STANDARD_ERRORS / found.rows**0.5)


def _time_order(found: TimeColumn) -> Finding:
    return Finding(
        "time-order",
        "",
        f"The rows are in the order of the time in {quoted(found.column)}, and {quoted(found.task)} is alike from "
        f"one to the next (correlation {found.correlation:.2f}). The random split trains on the rows just before "
        "and after each test row, so its scores are too good for later times.",
        f"To score later times, set `split: {{time: {found.column!r}}}`.",
    )


def _lopsided_accuracy(counts: ClassCounts) -> Iterator[Finding]:
    share = counts.rows["train"][0] / sum(counts.rows["train"])
    if counts.metric == "accuracy" and share >= _LOPSIDED_SHARE:
        evidence = (
            f"Always answering {quoted(counts.classes[0])} for {quoted(counts.task)} has an accuracy of "
            f"{percent(share)} in training, so accuracy hardly shows whether anything is learned."
        )
        yield Finding("lopsided-accuracy", "", evidence, _other_metric(counts))


def _rare_f1(counts: ClassCounts, reference: str) -> Iterator[Finding]:
    if counts.metric != "f1" or counts.positive is None:
        return
    train, val, test = (counts.rows[split][counts.positive] for split in ("train", "val", "test"))
    share = train / sum(counts.rows["train"])
    if share < _RARE_SHARE or min(val, test) < _FEWEST_POSITIVE_ROWS:
        evidence = (
            f"{quoted(counts.task)} is {quoted(counts.classes[counts.positive])} in {percent(share)} of the "
            f"training rows, {count(val, 'validation row')} and {count(test, 'test row')}. If its "
            f"{reference} network finds none of them, its f1 is 0, and the search stops: Δm divides by it."
        )
        yield Finding("rare-f1", "", evidence, _other_metric(counts))


def _few_of_a_class(counts: ClassCounts) -> Iterator[Finding]:
    minority = {split: sum(counts.rows[split]) - max(counts.rows[split]) for split in ("val", "test")}
    split = min(minority, key=minority.__getitem__)
    if counts.metric in ("balanced_accuracy", "auc", "log_loss") and minority[split] < _FEWEST_MINORITY_ROWS:
        sizes, rarer = ([sum(rows[first:]) for rows in counts.rows.values()] for first in (0, 1))
        # The split is not stratified, so it has to expect twice the rows that it needs.
        share = max(2 * _FEWEST_MINORITY_ROWS / max(sum(rarer), 1), 1.5 * min(sizes) / sum(sizes))
        hold_out = f", or hold out more: set `split.val` and `split.test` to {share:.2f}"
        yield Finding(
            "few-of-a-class",
            "",
            f"The {split} split has {count(minority[split], 'row')} of {quoted(counts.task)} outside its commonest "
            f"class, so its {counts.metric} there is mostly chance.",
            f"{_ADD_ROWS}{hold_out if share <= _MOST_HELD_OUT else ''}.",
        )


def _other_metric(counts: ClassCounts) -> str:
    metric = f"`metrics: {{{counts.task!r}: balanced_accuracy}}`, or auc."
    if any(max(rows) == sum(rows) for rows in counts.rows.values()):
        return f"{_ADD_ROWS} until every split has some, and then set {metric}"
    return f"Set {metric}"
