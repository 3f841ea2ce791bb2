"""The checks of a study that need its tasks and metrics."""

import math
from collections.abc import Iterable

from mtl_search.core.entries import entry_file
from mtl_search.core.errors import InputError
from mtl_search.core.trainer import Directions
from mtl_search.spec.command_checks import command_faults
from mtl_search.spec.goal import Goal
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.places import FieldPath, Places
from mtl_search.spec.problems.base import absolute_entry
from mtl_search.spec.problems.command import CommandSpec
from mtl_search.spec.section import suggest

_MOST_FAULTS = 12


def check_without_loading(loaded: LoadedStudy) -> None:
    """All that can be told before a worker has loaded the problem."""
    for field, entry in loaded.entries().items():
        file = entry_file(absolute_entry(entry, loaded.folder))
        if file is not None and not file.is_file():
            message = f"{file} does not exist. Paths are relative to the study file."
            raise loaded.places.error(*field, message=message)
    if isinstance(problem := loaded.study.problem, CommandSpec):
        faults = list(command_faults(loaded.study, problem, loaded.folder))[:_MOST_FAULTS]
        if faults:
            raise InputError(
                "\n".join(loaded.places.describe(("problem", "command"), each) for each in faults)
            )
    if directions := loaded.study.problem.directions():
        check_tasks(loaded, directions)


def check_tasks(loaded: LoadedStudy, directions: Directions) -> None:
    study, places = loaded.study, loaded.places
    require_known(study.problem.loss_scales, directions, places, ("problem", "loss_scales"))
    if not any(directions.values()):
        raise places.error(
            "problem", message="no task has a metric, so runs cannot be compared. Give one a metric."
        )
    if isinstance(study.baseline, dict):
        require_known(study.baseline, directions, places, ("baseline",))
        for task, metrics in study.baseline.items():
            if metrics and not directions[task]:
                raise places.error(
                    "baseline", task, message="this task has no metric, and needs no baseline. Remove it."
                )
            require_exactly(metrics, directions[task], places, ("baseline", task))
            for metric, value in metrics.items():
                if value == 0 or not math.isfinite(value):
                    message = (
                        f"a reference of {value:g} cannot be used: Δm divides by it. Give its true value."
                    )
                    raise places.error("baseline", task, metric, message=message)
    _check_goal(study.goal, directions, places)
    study.rules.check_tasks(directions, places)


def _check_goal(goal: Goal, directions: Directions, places: Places) -> None:
    require_known(goal.importance, directions, places, ("goal", "importance"))
    require_known(goal.limits, directions, places, ("goal", "limits"))
    counted = [task for task, weight in goal.weights.items() if weight]
    for name, tasks in (("importance", counted), ("limits", list(goal.limits))):
        for task in tasks:
            if not directions[task]:
                message = "this task has no metric, so it is not scored. Give it a metric, or remove this."
                raise places.error("goal", name, task, message=message)
    if not any(goal.importance.get(task, 1) for task, metrics in directions.items() if metrics):
        message = "every task with a metric has importance 0, so runs cannot be compared. Raise one above 0."
        raise places.error("goal", "importance", message=message)


def require_known(names: Iterable[str], known: Iterable[str], places: Places, path: FieldPath) -> None:
    for name in names:
        if name not in known:
            raise places.error(*path, name, message=f"the problem has no `{name}`. {suggest(name, known)}")


def require_exactly(names: Iterable[str], known: Iterable[str], places: Places, path: FieldPath) -> None:
    require_known(names, known, places, path)
    if missing := [name for name in known if name not in names]:
        raise places.error(*path, message=f"add a value for {', '.join(missing)}")
