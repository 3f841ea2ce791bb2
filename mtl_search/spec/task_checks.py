"""The checks of a study that need its tasks and metrics."""

import math
from collections.abc import Iterable

from mtl_search.core.entries import entry_file
from mtl_search.core.errors import InputError
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.core.trainer import Directions
from mtl_search.spec import limits
from mtl_search.spec.command_checks import command_faults
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.places import FieldPath, Places
from mtl_search.spec.problems.base import absolute_entry
from mtl_search.spec.problems.command import CommandSpec
from mtl_search.spec.search_space import Search
from mtl_search.spec.section import suggest

_MOST_FAULTS = 12
_WITHOUT_A_GRID = "remove scalarization from `methods`, or use `search.strategy: fast`"


def check_without_loading(loaded: LoadedStudy) -> None:
    """All that can be told before a worker has loaded the problem."""
    for field, entry in loaded.entries().items():
        file = entry_file(absolute_entry(entry, loaded.folder))
        if file is not None and not file.is_file():
            message = f"{file} does not exist. Paths are relative to the study file."
            raise loaded.places.error(*field, message=message)
    if isinstance(problem := loaded.study.problem, CommandSpec):
        faults = list(command_faults(loaded.study, problem))[:_MOST_FAULTS]
        if faults:
            raise InputError(
                "\n".join(loaded.places.describe(("problem", "command"), each) for each in faults)
            )
    if directions := loaded.study.problem.directions():
        check_tasks(loaded, directions)


def check_tasks(loaded: LoadedStudy, directions: Directions) -> None:
    study, places = loaded.study, loaded.places
    _only_known(study.problem.loss_scales, directions, places, ("problem", "loss_scales"))
    if not any(directions.values()):
        raise places.error(
            "problem", message="no task has a metric, so runs cannot be compared. Give one a metric."
        )
    if isinstance(study.baseline, dict):
        _only_known(study.baseline, directions, places, ("baseline",))
        for task, metrics in study.baseline.items():
            if metrics and not directions[task]:
                raise places.error(
                    "baseline", task, message="this task has no metric, and needs no baseline. Remove it."
                )
            _exactly(metrics, directions[task], places, ("baseline", task))
            for metric, value in metrics.items():
                if value == 0 or not math.isfinite(value):
                    message = (
                        f"a reference of {value:g} cannot be used: Δm divides by it. Give its true value."
                    )
                    raise places.error("baseline", task, metric, message=message)
    if study.search.strategy == "given":
        _check_given(study.search, directions, places)
        return
    for method in study.active_methods().values() if study.search.strategy != "optuna" else ():
        if method.axis == "simplex" and study.search.strategy != "fast":
            _check_weight_grid(study.search, len(directions), places)
        elif method.axis == "ladder" and study.search.strategy != "fast":
            if (temperatures := study.temperatures(method)) != "auto":
                _check_stage_size(study.search, len(temperatures.grid), places)
        else:
            _check_stage_size(study.search, math.prod(map(len, method.grid.values())), places)


def _only_known(names: Iterable[str], known: Iterable[str], places: Places, path: FieldPath) -> None:
    for name in names:
        if name not in known:
            raise places.error(*path, name, message=f"the problem has no `{name}`. {suggest(name, known)}")


def _exactly(names: Iterable[str], known: Iterable[str], places: Places, path: FieldPath) -> None:
    _only_known(names, known, places, path)
    if missing := [name for name in known if name not in names]:
        raise places.error(*path, message=f"add a value for {', '.join(missing)}")


def _check_given(search: Search, directions: Directions, places: Places) -> None:
    baselines = [name for name in search.given if name.startswith(SINGLE_TASK)]
    known = [SINGLE_TASK, *(f"{SINGLE_TASK}/{task}" for task in directions if directions[task])]
    _only_known(baselines, known, places, ("search", "given"))
    for name, settings in search.given.items():
        if settings.weights is not None:
            _exactly(settings.weights, directions, places, ("search", "given", name, "weights"))


def _check_weight_grid(search: Search, tasks: int, places: Places) -> None:
    step, refine_step = search.scalarization.step, search.scalarization.refine_step
    points = search.scalarization.points(tasks)
    if not 0 < points <= limits.WEIGHT_GRID_POINTS:
        reason = (
            f"the weight grid for {tasks} tasks at step {step:g} has {points:,} points, too large to train "
            f"(limit {limits.WEIGHT_GRID_POINTS:,}). Use a larger step,"
            if points
            else f"{tasks} tasks cannot have positive weights in steps of {step:g} that sum to 1, and a finer "
            "weight grid soon grows too large to train. Use a smaller step,"
        )
        raise places.error("search", "scalarization", "step", message=f"{reason} {_WITHOUT_A_GRID}.")
    if (
        refine_step
        and (2 * math.ceil(step / refine_step) - 1) ** (tasks - 1) > 10 * limits.WEIGHT_GRID_POINTS
    ):
        message = (
            f"the refined weight grid for {tasks} tasks is too large to train. Use a larger step, or null."
        )
        raise places.error("search", "scalarization", "refine_step", message=message)
    _check_stage_size(search, points, places)


def _check_stage_size(search: Search, points: int, places: Places) -> None:
    if len(search.lr) * points > limits.RUNS_IN_A_STAGE:
        message = (
            f"{len(search.lr)} learning rates × {points} values is too large a grid "
            f"(limit {limits.RUNS_IN_A_STAGE:,} runs). Use fewer values."
        )
        raise places.error("search", "lr", message=message)
