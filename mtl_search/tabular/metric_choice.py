"""Which metrics a target's classes allow, and which suits them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mtl_search.core.table_metrics import DEFAULT_METRICS
from mtl_search.core.words import count, listed, quoted
from mtl_search.tabular.files.columns import Codes
from mtl_search.tabular.splitting import SPLITS, TEST, VAL
from mtl_search.tabular.targets import Regression, Target, class_counts

_UNEVEN = 1.5
"""The ratio of the commonest class to the rarest from which accuracy flatters a constant."""
_BY_CLASS = ("balanced_accuracy", "auc", "f1")


def suitable_metric(target: Target, encoded: NDArray[Any], splits: Codes) -> str:
    if not isinstance(target, Regression):
        counts = class_counts(target, encoded)
        if counts.max() >= _UNEVEN * counts.min():
            for metric in ("balanced_accuracy", "log_loss"):
                if why_not_measurable(metric, target, encoded, splits) is None:
                    return metric
    return DEFAULT_METRICS[target.kind]


def why_not_measurable(metric: str, target: Target, encoded: NDArray[Any], splits: Codes) -> str | None:
    if isinstance(target, Regression):
        return None
    for split in (VAL, TEST):
        counts, where = class_counts(target, encoded[splits == split]), f"the {SPLITS[split]} split"
        if metric == "f1" and target.positive is not None and not counts[target.positive]:
            return f"f1 needs the class {quoted(target.classes[target.positive])}, and {where} has none."
        if metric in _BY_CLASS and np.count_nonzero(counts) < 2:
            return f"{metric} needs two classes, and {where} has only one."
        if metric == "log_loss" and (unseen := int(counts[target.outputs :].sum())):
            return f"log_loss is infinite, as {where} has {count(unseen, 'row')} whose class training lacks."
    return None


def describe_metric(
    task: str, metric: str, target: Target, encoded: NDArray[Any], splits: Codes
) -> Iterator[str]:
    """What the metric's name leaves open."""
    if isinstance(target, Regression) or metric not in _BY_CLASS:
        return
    if metric == "balanced_accuracy":
        yield f"{task} is trained and scored as if its classes were equally common ({metric})."
    elif target.positive is None:
        yield f"The {metric} of {task} is the mean over its classes, each against the rest."
    elif metric == "f1":
        yield f"The f1 of {task} is that of the class {quoted(target.classes[target.positive])}."
    for split in (VAL, TEST):
        counts = class_counts(target, encoded[splits == split])
        if absent := [quoted(label) for code, label in enumerate(target.classes) if not counts[code]]:
            yield f"The {SPLITS[split]} split has no row in which {task} is {listed(absent)}."
