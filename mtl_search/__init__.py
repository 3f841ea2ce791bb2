"""Hyperparameter search for multi-task learning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mtl_search.api import results, run
    from mtl_search.core.delta_m import delta_m
    from mtl_search.core.errors import InputError, Interrupted, MtlSearchError, SearchError
    from mtl_search.core.run_config import RunConfig
    from mtl_search.core.trainer import Trainer
    from mtl_search.for_optuna.pruner import CohortPruner
    from mtl_search.for_optuna.sampler import LineSearchSampler
    from mtl_search.result_types import Results
    from mtl_search.tracking.stream import EpochReport
    from mtl_search.training.problem import Problem, Task

__all__ = [
    "CohortPruner",
    "EpochReport",
    "InputError",
    "Interrupted",
    "LineSearchSampler",
    "MtlSearchError",
    "Problem",
    "Results",
    "RunConfig",
    "SearchError",
    "Task",
    "Trainer",
    "delta_m",
    "results",
    "run",
]

# Imported on first use, since torch and Optuna take seconds to load.
_MODULES = {
    "CohortPruner": "for_optuna.pruner",
    "EpochReport": "tracking.stream",
    "LineSearchSampler": "for_optuna.sampler",
    "InputError": "core.errors",
    "Interrupted": "core.errors",
    "MtlSearchError": "core.errors",
    "Problem": "training.problem",
    "Results": "result_types",
    "RunConfig": "core.run_config",
    "SearchError": "core.errors",
    "Task": "training.problem",
    "Trainer": "core.trainer",
    "delta_m": "core.delta_m",
    "results": "api",
    "run": "api",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("mtl-search")
    if name == "weighting":
        return import_module("mtl_search.weighting")
    if name in _MODULES:
        return getattr(import_module(f"mtl_search.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'mtl_search' has no attribute {name!r}")
