"""A table as a multi-task problem, and predictions from a network that was trained on it."""

from mtl_search.problems.table.predictor import predict
from mtl_search.problems.table.problem import build
from mtl_search.problems.table.tasks import constant_scores
from mtl_search.tabular.dataset import splits

__all__ = ["build", "constant_scores", "predict", "splits"]
