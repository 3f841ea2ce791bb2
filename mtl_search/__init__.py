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
    from mtl_search.trial.current import get_trial
    from mtl_search.trial.trial import Trial
    from mtl_search.tuning.call import tune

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
    "Trial",
    "delta_m",
    "get_trial",
    "results",
    "run",
    "tune",
]

# Imported on first use, since torch and Optuna take seconds to load.
_NAMES = {
    "api": ("results", "run"),
    "core.delta_m": ("delta_m",),
    "core.errors": ("InputError", "Interrupted", "MtlSearchError", "SearchError"),
    "core.run_config": ("RunConfig",),
    "core.trainer": ("Trainer",),
    "for_optuna.pruner": ("CohortPruner",),
    "for_optuna.sampler": ("LineSearchSampler",),
    "result_types": ("Results",),
    "tracking.stream": ("EpochReport",),
    "training.problem": ("Problem", "Task"),
    "trial.current": ("get_trial",),
    "trial.trial": ("Trial",),
    "tuning.call": ("tune",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("mtl-search")
    if name in ("weighting", "result_types"):
        return import_module(f"mtl_search.{name}")
    for module, names in _NAMES.items():
        if name in names:
            return getattr(import_module(f"mtl_search.{module}"), name)
    raise AttributeError(f"module 'mtl_search' has no attribute {name!r}")
