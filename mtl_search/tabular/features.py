"""Turn feature columns into a network's inputs, with statistics from the training rows alone."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mtl_search.core.words import quoted
from mtl_search.tabular.files.cells import Mask, name_key
from mtl_search.tabular.files.columns import Labels, Values, has_value
from mtl_search.tabular.files.numerals import Floats

MOST_CATEGORIES = 100
_FARTHEST = 1e4  # Standard deviations. One wild value must not overflow the network.
_INDEX_NAME = re.compile(r"unnamed:_\d+(_level_\d+)?|index_level_\d+|\.\.\.1")
_USUAL_INDEX_NAME = re.compile(r"index|idx|level_0|row|id|#")


@dataclass(frozen=True)
class NumberFeature:
    """Standardised. A missing value becomes the mean, and is `flagged` if training had any.

    Training's values run from `low` to `high`, which earlier exports lack.
    """

    column: str
    mean: float
    scale: float
    flagged: bool
    type: str = "number"
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class CategoryFeature:
    """One input for each label, one for all other labels, and one for a missing value."""

    column: str
    labels: list[str]
    type: str = "category"


Feature = NumberFeature | CategoryFeature


@dataclass(frozen=True)
class Inputs:
    """A row's inputs are its `numbers`, then `hot_width` zeros with a one at each of its `hot` positions.

    Positions take far less memory than the ones and zeros, which are made a batch at a time.
    """

    numbers: NDArray[np.float32]
    hot: NDArray[np.int32]
    hot_width: int

    def rows(self, rows: Mask) -> "Inputs":
        return Inputs(self.numbers[rows], self.hot[rows], self.hot_width)


def feature_from_json(entry: Mapping[str, Any]) -> Feature:
    return NumberFeature(**entry) if entry["type"] == "number" else CategoryFeature(**entry)


def input_width(features: Iterable[Feature]) -> int:
    return sum(
        len(each.labels) + 2 if isinstance(each, CategoryFeature) else 1 + each.flagged for each in features
    )


def why_not_a_feature(name: str, values: Values, training: Mask) -> str | None:
    """Why a column that the study does not ask for by name is better left out, and how to use it."""
    keep = "name it under `types` to keep it"
    if _INDEX_NAME.fullmatch(name_key(name)):
        return f"a saved index; {keep}"
    if isinstance(values, Labels):
        codes = values.codes[training & (values.codes >= 0)]
        if len(np.unique(codes)) > max(10, len(codes) / 2):
            return (
                "most values differ, as in identifiers or free text; to learn from such text, the network needs "
                "columns of numbers made from it, such as descriptors or an embedding"
            )
    elif _numbers_the_rows(name, values):
        return f"it numbers the rows; {keep}"
    return None


def _numbers_the_rows(name: str, values: Floats) -> bool:
    if _USUAL_INDEX_NAME.fullmatch(name_key(name)):
        return bool((values == values.round()).all()) and len(np.unique(values)) == len(values)
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def fit_feature(name: str, values: Values, training: Mask) -> Feature | None:
    """None if the training rows do not differ in this column."""
    if isinstance(values, Labels):
        if len(np.unique(values.codes[training])) < 2:
            return None
        return CategoryFeature(name, values.commonest(training)[:MOST_CATEGORIES])
    known = values[training & ~np.isnan(values)]
    flagged = len(known) < training.sum()
    varies = len(known) > 0 and known.min() < known.max()
    if len(known) == 0 or not (varies or flagged):
        return None
    mean, scale = float(known.mean()), (varies and float(known.std())) or 1.0
    return NumberFeature(name, mean, scale, bool(flagged), low=float(known.min()), high=float(known.max()))


def describe_feature(feature: Feature, values: Values) -> str:
    details = []
    if isinstance(values, Labels):
        details.append(f"{len(values.names):,} labels")
        if len(values.names) > MOST_CATEGORIES:
            details.append(f"all but the {MOST_CATEGORIES} commonest pooled")
        if alike := values.near_duplicates():
            details.append(f"{quoted(alike[0])} and {quoted(alike[1])} kept apart")
    if missing := int((~has_value(values)).sum()):
        details.append(f"{missing:,} missing")
    return feature.column + (f" ({', '.join(details)})" if details else "")


def encode_inputs(features: Sequence[Feature], columns: Iterable[Values], rows: int) -> Inputs:
    numbers: list[NDArray[np.float32]] = []
    hot: list[NDArray[np.int32]] = []
    hot_width = 0
    for feature, values in zip(features, columns, strict=True):
        if isinstance(feature, CategoryFeature):
            assert isinstance(values, Labels)
            count = len(feature.labels)
            positions = values.positions_in(feature.labels, unknown=count, missing=count + 1)
            hot.append((hot_width + positions).astype(np.int32))
            hot_width += count + 2
        else:
            assert not isinstance(values, Labels)
            missing = np.isnan(values)
            standardised = np.where(missing, 0.0, (values - feature.mean) / feature.scale)
            numbers.append(standardised.clip(-_FARTHEST, _FARTHEST).astype(np.float32))
            if feature.flagged:
                numbers.append(missing.astype(np.float32))
    return Inputs(
        np.stack(numbers, axis=1) if numbers else np.empty((rows, 0), np.float32),
        np.stack(hot, axis=1) if hot else np.empty((rows, 0), np.int32),
        hot_width,
    )
