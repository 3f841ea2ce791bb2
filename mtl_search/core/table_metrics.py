"""The metrics that a table's target can have, for the study file and the problem alike."""

from typing import NamedTuple

from mtl_search.core.trainer import Direction


class TableMetric(NamedTuple):
    kind: str
    direction: Direction


TABLE_METRICS = {
    "rmse": TableMetric("regression", "min"),
    "mae": TableMetric("regression", "min"),
    "accuracy": TableMetric("classification", "max"),
    "balanced_accuracy": TableMetric("classification", "max"),
    "auc": TableMetric("classification", "max"),
    "f1": TableMetric("classification", "max"),
    "log_loss": TableMetric("classification", "min"),
}
DEFAULT_METRICS = {"regression": "rmse", "classification": "accuracy"}
