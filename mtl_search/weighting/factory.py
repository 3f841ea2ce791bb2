"""From a run's settings to its weighting."""

import inspect
import re
from collections.abc import Collection, Mapping
from typing import Any, Protocol

import torch
from torch import nn

from mtl_search.core.entries import import_entry
from mtl_search.core.errors import InputError
from mtl_search.core.methods import BUILT_IN, INSTALL_TORCHJD
from mtl_search.core.run_config import DEFINITIONS, SINGLE_TASK
from mtl_search.weighting.adapters import ModuleAdapter, is_from
from mtl_search.weighting.base import Weighting
from mtl_search.weighting.methods.ew import EW
from mtl_search.weighting.methods.scalarization import Scalarization
from mtl_search.weighting.state import OwnRandomness

KINDS = (
    "a torch.nn.Module from a vector of losses to a scalar, a TorchJD aggregator or scalarizer, "
    "or a subclass of mtl_search.weighting.Weighting or GradientWeighting"
)


class Run(Protocol):
    """What decides the weighting. The other fields of a `RunConfig` are read if they are there."""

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
    if run.method == SINGLE_TASK:
        if run.task not in tasks:
            raise InputError(f"`run.task` must be one of {list(tasks)}, found {run.task!r}.")
        return EW() if len(tasks) == 1 else Scalarization(task == run.task for task in tasks)
    kind = class_of(run)
    given = {**getattr(run, "method_options", {}), **getattr(run, "params", {}), **_axis_keywords(run, tasks)}
    earlier = BUILT_IN[run.method].earlier if run.method in BUILT_IN else None
    if earlier and getattr(run, "definitions", DEFINITIONS) != DEFINITIONS:
        given = {**earlier.options, **given}
    keywords = _keywords(kind, given, run, len(tasks))
    try:
        module = kind(**keywords)
    except ImportError as error:
        fix = f"Run `{INSTALL_TORCHJD}`." if is_from(kind, "mtl_search") else "Install it."
        raise InputError(f"method {run.method}: {kind.__name__} lacks a package: {error}. {fix}") from error
    except Exception as error:
        call = ", ".join(f"{name}={value!r}" for name, value in keywords.items())
        fix = "Correct its settings, its `grid`, its `options` or the class."
        for name, value in keywords.items():
            if isinstance(value, str) and re.fullmatch(r"[-+]?[\d.]+[eE][-+]?\d+", value):
                fix = f"`{name}` is text, which is how PyYAML reads {value}. Give a number, or the study file's path."
        raise InputError(
            f"method {run.method}: {kind.__name__}({call}) raised {type(error).__name__}: "
            f"{str(error).rstrip('.')}. {fix}"
        ) from error
    weighting = _adapted(module)
    for part in weighting.modules():
        if isinstance(part, OwnRandomness):
            part.seed = run.seed
    return weighting


def _adapted(module: nn.Module) -> Weighting:
    if isinstance(module, Weighting):
        return module
    if not any(is_from(kind, "torchjd") for kind in type(module).__mro__):
        return ModuleAdapter(module)
    # TorchJD is optional, so it is imported only for its own classes.
    from torchjd.aggregation import Aggregator

    from mtl_search.weighting.torchjd_adapters import AggregatorAdapter, ScalarizerAdapter

    return AggregatorAdapter(module) if isinstance(module, Aggregator) else ScalarizerAdapter(module)


def class_of(run: Run) -> type[nn.Module]:
    declared = BUILT_IN.get(run.method)
    entry = getattr(run, "method_class", None) or (declared and declared.entry)
    if not entry:
        raise InputError(
            f"`run.method` must be one of {', '.join([*BUILT_IN, SINGLE_TASK])}, found {run.method!r}. "
            "Any other method needs a `class`."
        )
    try:
        kind = import_entry(entry, f"method {run.method}")
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"method {run.method}: importing {entry} raised {type(error).__name__}: {error}. Correct that code."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"method {run.method}: {entry} is not a method's class. `class` must be {KINDS}.")
    return kind


def _axis_keywords(run: Run, tasks: Collection[str]) -> dict[str, Any]:
    match BUILT_IN[run.method].axis if run.method in BUILT_IN else None:
        case "ladder":
            if run.temperature is None:
                raise InputError(f"`run.temperature` must be a number for {run.method}, found None.")
            return {"temperature": run.temperature}
        case "simplex":
            if run.weights is None or set(run.weights) != set(tasks):
                raise InputError(
                    f"`run.weights` must have one weight for each of {list(tasks)}, found {run.weights}."
                )
            return {"weights": [run.weights[task] for task in tasks]}
    return {}


def _keywords(kind: type[nn.Module], given: Mapping[str, Any], run: Run, tasks: int) -> dict[str, Any]:
    """What the study gives, checked against the class, and what the class takes from the run."""
    named, takes_any = _signature(kind)
    automatic: dict[str, Any] = {"tasks": tasks}
    if is_from(kind, "mtl_search"):
        automatic["seed"] = run.seed
    keywords = dict(given)
    if is_from(kind, "torchjd"):
        from mtl_search.weighting.torchjd_adapters import automatic_keywords

        automatic |= automatic_keywords(tasks)
        for name, value in given.items():
            if isinstance(value, list | tuple) and name in named and "Tensor" in str(named[name].annotation):
                keywords[name] = torch.tensor(value, dtype=torch.float32)
    keywords = {name: value for name, value in automatic.items() if name in named} | keywords

    start = f"method {run.method}: {kind.__name__}"
    if not takes_any and (unknown := [name for name in given if name not in named]):
        taken = ", ".join(f"`{name}`" for name in named if name not in automatic) or "no keywords"
        raise InputError(
            f"{start} takes no `{unknown[0]}`. It takes {taken}. Correct its `grid` or `options`."
        )
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in keywords:
            raise InputError(f"{start} needs `{name}`. Give it in the method's `grid` or `options`.")
    return keywords


def _signature(kind: type[nn.Module]) -> tuple[dict[str, inspect.Parameter], bool]:
    """The constructor's keywords, and whether it takes any other."""
    if kind.__init__ is nn.Module.__init__:  # its signature shows **kwargs, but it takes none
        return {}, False
    parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    named = {each.name: each for each in parameters if each.kind not in variadic}
    return named, any(each.kind is each.VAR_KEYWORD for each in parameters)
