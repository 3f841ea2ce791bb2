"""From a run's settings to its weighting."""

from collections.abc import Callable, Collection, Mapping
from typing import Protocol

from mtl_search.weighting.base import Weighting
from mtl_search.weighting.dwa import DWA
from mtl_search.weighting.ew import EW
from mtl_search.weighting.gls import GLS
from mtl_search.weighting.imtl_l import IMTLL
from mtl_search.weighting.rlw import RLW
from mtl_search.weighting.scalarization import Scalarization
from mtl_search.weighting.uw import UW
from mtl_search.weighting.uw_o import UWO
from mtl_search.weighting.uw_so import UWSO


class Run(Protocol):
    """The part of a `RunConfig` that decides the weighting."""

    @property
    def method(self) -> str: ...
    @property
    def seed(self) -> int: ...
    @property
    def temperature(self) -> float | None: ...
    @property
    def weights(self) -> Mapping[str, float] | None: ...
    @property
    def task(self) -> str | None: ...


def create(run: Run, tasks: Collection[str]) -> Weighting:
    """The weighting of this run, for losses in the order of `tasks`.

    For a single-task run it picks out the loss of `run.task`, which may be the only one in `tasks`.
    """
    if run.method not in _BUILDERS:
        raise ValueError(f"`run.method` must be one of {', '.join(_BUILDERS)}, found {run.method!r}.")
    return _BUILDERS[run.method](run, tasks)


def _uw_so(run: Run, tasks: Collection[str]) -> Weighting:
    if run.temperature is None:
        raise ValueError("`run.temperature` must be a number for uw-so, found None.")
    return UWSO(run.temperature)


def _scalarization(run: Run, tasks: Collection[str]) -> Weighting:
    if run.weights is None or set(run.weights) != set(tasks):
        raise ValueError(
            f"`run.weights` must have one weight for each of {list(tasks)}, found {run.weights}."
        )
    return Scalarization(run.weights[task] for task in tasks)


def _single_task(run: Run, tasks: Collection[str]) -> Weighting:
    if run.task not in tasks:
        raise ValueError(f"`run.task` must be one of {list(tasks)}, found {run.task!r}.")
    return EW() if len(tasks) == 1 else Scalarization(task == run.task for task in tasks)


_BUILDERS: dict[str, Callable[[Run, Collection[str]], Weighting]] = {
    "ew": lambda run, tasks: EW(),
    "rlw": lambda run, tasks: RLW(seed=run.seed),
    "dwa": lambda run, tasks: DWA(len(tasks)),
    "gls": lambda run, tasks: GLS(),
    "imtl-l": lambda run, tasks: IMTLL(len(tasks)),
    "uw": lambda run, tasks: UW(len(tasks)),
    "uw-o": lambda run, tasks: UWO(),
    "uw-so": _uw_so,
    "scalarization": _scalarization,
    "single-task": _single_task,
}
