"""Turn target columns into what a network's heads learn, and its outputs back."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from mtl_search.core.words import count, listed, number_label, percent, quoted
from mtl_search.tabular.files.cells import Cells
from mtl_search.tabular.files.columns import Codes, ColumnReader, Labels, Values, has_value
from mtl_search.tabular.files.numerals import Floats
from mtl_search.tabular.splitting import SPLITS, TRAIN

NO_CLASS = -1
FEWEST_VALUES_IN_A_SPLIT = 2
_MOST_NUMBERED_CLASSES = 10
_FARTHEST = 1e15  # Standard deviations, whose square still fits a float32.
_NO_AND_YES = {("0", "1"), ("-1", "1"), ("false", "true"), ("no", "yes"), ("n", "y")}
_HAS_UNIT = re.compile(r"[^\d\s.,eE+-]")


@dataclass(frozen=True)
class Regression:
    """Standardised, and NaN where the value is missing."""

    mean: float
    scale: float
    kind: str = "regression"
    outputs: ClassVar[int] = 1

    def decode(self, outputs: NDArray[np.float32]) -> NDArray[Any]:
        return outputs[:, 0].astype(np.float64) * self.scale + self.mean


@dataclass(frozen=True)
class Classification:
    """An index into `classes`: past the end for a class that training lacks, `NO_CLASS` if missing."""

    classes: list[str]
    kind: str = "classification"

    @property
    def outputs(self) -> int:
        return len(self.classes)

    @property
    def positive(self) -> int | None:
        """Of two classes, the one that F1 is about: 1, true or yes, or else the rarer one in training."""
        if len(self.classes) != 2:
            return None
        commoner, rarer = (label.lower() for label in self.classes)
        return 0 if (rarer, commoner) in _NO_AND_YES else 1

    def decode(self, outputs: NDArray[np.float32]) -> NDArray[Any]:
        labels: NDArray[Any] = _natural_values(self.classes)[outputs.argmax(axis=1)]
        return labels

    def probabilities(self, outputs: NDArray[np.float32]) -> dict[str, Floats]:
        odds = np.exp(outputs.astype(np.float64) - outputs.max(axis=1, keepdims=True))
        return dict(zip(self.classes, (odds / odds.sum(axis=1, keepdims=True)).T, strict=True))


Target = Regression | Classification


def target_from_json(entry: Mapping[str, Any]) -> Target:
    return Regression(**entry) if entry["kind"] == "regression" else Classification(**entry)


def head_widths(targets: Mapping[str, Target], tasks: Iterable[str]) -> dict[str, int]:
    """Sorted, because saved heads are known by position, and a study or a JSON file may be reordered."""
    return {task: targets[task].outputs for task in sorted(tasks)}


def _natural_values(classes: list[str]) -> NDArray[Any]:
    """Numbers and truth values as such, so that predictions compare equal to the user's own column."""
    if set(classes) <= {"true", "false"}:
        return np.array([label == "true" for label in classes])
    with suppress(ValueError):
        numbers = [float(label) for label in classes]
        if list(map(number_label, numbers)) == classes:
            return np.array([int(number) if number.is_integer() else number for number in numbers])
    return np.array(classes, object)


def infer_kind(reader: ColumnReader, name: str, declared_type: str | None) -> tuple[str, str]:
    """What a target most likely is, and why."""
    values = reader.read(name, declared_type)
    if isinstance(values, Labels):
        return "classification", f"it holds {count(len(values.names), 'label')}"
    distinct = np.unique(values[~np.isnan(values)])
    if name in reader.cells.nominal and declared_type is None:
        return "classification", "the file declares it nominal"
    if len(distinct) <= _MOST_NUMBERED_CLASSES and (distinct == distinct.round()).all():
        return "classification", f"it holds only {len(distinct)} different whole numbers"
    return "regression", f"it holds {len(distinct):,} different numbers"


def read_target(reader: ColumnReader, name: str, kind: str, declared_type: str | None) -> Values:
    if kind == "regression":
        if declared_type == "category":
            raise reader.cells.error(
                name, "a regression target cannot be a category. Remove it from `types`."
            )
        return reader.numbers(name, f"make it a classification target, with `types: {{{name!r}: category}}`")
    values = reader.read(name, declared_type)
    if not isinstance(values, Labels):
        return _numbered_classes(values, reader.labels(name))
    if declared_type is None and (alike := values.near_duplicates()):
        raise reader.cells.error(
            name,
            f"the classes {quoted(alike[0])} and {quoted(alike[1])} differ only in case or punctuation. "
            f"Spell them alike, or set `types: {{{name!r}: category}}` to keep them apart.",
            int((values.codes == values.names.index(alike[1])).argmax()),
        )
    return values


def _numbered_classes(values: Floats, as_written: Labels) -> Labels:
    """`1`, `1.0` and `1,0` are one class. A label with a unit, such as `5 mg`, keeps it."""
    present = ~np.isnan(values)
    distinct, first = np.unique(values[present], return_index=True)
    written = [as_written.names[code] for code in as_written.codes[present][first]]
    names = [
        label if _HAS_UNIT.search(label) else number_label(value)
        for label, value in zip(written, distinct.tolist(), strict=True)
    ]
    return Labels(np.where(present, np.searchsorted(distinct, values), -1), names)


def fit_target(cells: Cells, name: str, values: Values, splits: Codes) -> tuple[Target, NDArray[Any]]:
    """The target's encoding, and its encoded column."""
    error = partial(cells.error, name)
    present = has_value(values)
    training = present & (splits == TRAIN)
    raw = values.codes if isinstance(values, Labels) else values
    if not present.any():
        raise error("the target is missing in every row. Fill it in, or remove it from `targets`.")
    if np.ptp(raw[present]) == 0:
        value = cells.columns[name][int(present.argmax())].as_py()
        raise error(f"the target is constant, always {quoted(value)}. Remove it from `targets`.")
    for split, split_name in enumerate(SPLITS):
        if (found := int((present & (splits == split)).sum())) < FEWEST_VALUES_IN_A_SPLIT:
            raise error(
                f"too few rows: the target has {count(found, 'value')} in the {split_name} split and needs "
                f"{FEWEST_VALUES_IN_A_SPLIT}. Add rows, or change `split`."
            )
    if np.ptp(raw[training]) == 0:
        raise error("the target is constant in the training split. Add rows, or change `split`.")

    if not isinstance(values, Labels):
        target = Regression(float(values[training].mean()), float(values[training].std()))
        if (wild := np.abs(values - target.mean) > _FARTHEST * target.scale).any():
            row = int(wild.argmax())
            problem = f"{values[row]:g} is out of all scale with the training rows. Correct it."
            raise error(problem, row)
        return target, ((values - target.mean) / target.scale).astype(np.float32)
    classes = values.commonest(training)
    if len(classes) > max(10, training.sum() / 2):
        raise error(
            f"{len(classes):,} classes in {training.sum():,} training rows are too many to learn. "
            "If it is a quantity, make it a regression target."
        )
    every_class = list(dict.fromkeys([*classes, *values.commonest(present)]))
    return Classification(classes), values.positions_in(every_class, unknown=NO_CLASS, missing=NO_CLASS)


def class_counts(target: Classification, encoded: Codes) -> Codes:
    """The rows of each class. Classes that training lacks come last."""
    return np.bincount(encoded[encoded != NO_CLASS], minlength=target.outputs)


def describe_target(task: str, target: Target, encoded: NDArray[Any]) -> str:
    if isinstance(target, Regression):
        text = f"regression, mean {target.mean:.4g} and standard deviation {target.scale:.4g} in training"
        missing = int(np.isnan(encoded).sum())
    else:
        counts = class_counts(target, encoded)
        by_class = zip(target.classes, counts / counts.sum(), strict=False)
        shares = (f"{quoted(label)} {percent(share)}" for label, share in by_class)
        text = f"classification, {len(target.classes):,} classes ({listed(shares)})"
        missing = int((encoded == NO_CLASS).sum())
        if unseen := int((encoded >= len(target.classes)).sum()):
            text += f"; counted as wrong in {count(unseen, 'row')} whose class training lacks"
    masked = f"; masked in {count(missing, 'row')} with no value" if missing else ""
    return f"Target {task}: {text}{masked}."
