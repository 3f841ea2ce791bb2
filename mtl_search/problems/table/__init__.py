"""A table as a multi-task problem, and predictions from a network that was trained on it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mtl_search.problems.table.constant import constant_scores
    from mtl_search.problems.table.dataset import splits
    from mtl_search.problems.table.prediction import predict
    from mtl_search.problems.table.problem import build

__all__ = ["build", "constant_scores", "predict", "splits"]

# Imported on first use, so that reading a table does not load torch.
_MODULES = {"build": "problem", "constant_scores": "constant", "predict": "prediction", "splits": "dataset"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
