"""Refuses a factory's options, or a `Problem`, that no trainer could be built from."""

import inspect
import json
from collections.abc import Callable, Iterator, Mapping, Sized
from typing import Any

from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from mtl_search.core.errors import InputError
from mtl_search.training.batches import BatchSource, TensorSource
from mtl_search.training.evaluation.scorer import is_meter
from mtl_search.training.problem import Problem, Task, is_stream, stated_length
from mtl_search.training.settings import Settings, StepSchedule

_EXAMPLES = {
    "optimizer": "lambda parameters, run: SGD(parameters, lr=run.lr)",
    "schedule": "lambda optimizer, run: CosineAnnealingLR(optimizer, run.epochs)",
    "step_schedule": "lambda optimizer, run, total_steps: OneCycleLR(optimizer, run.lr, total_steps)",
}


def check_options(factory: Callable[..., Any], options: Mapping[str, Any]) -> None:
    if not callable(factory):
        raise InputError(f"problem.factory must name a function, found a {type(factory).__name__}.")
    signature = inspect.signature(factory)
    try:
        signature.bind_partial(**options)  # reports a misspelt option before the one that is then missing
        signature.bind(**options)
    except TypeError as error:
        raise InputError(
            f"The factory does not fit its options: {error}. It takes {list(signature.parameters)}. "
            "Correct problem.options or search.lines in the study."
        ) from None


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"The factory must return a mtl_search.training.Problem, found {type(problem).__name__}."
        )
    if isinstance(problem.model, nn.Module) or not callable(problem.model):
        raise InputError(
            f"Problem.model must make a new network for each run, found a {type(problem.model).__name__} "
            "object. Write `model=Net` or `model=lambda: Net(...)`."
        )
    if not isinstance(problem.tasks, Mapping) or not problem.tasks:
        raise InputError("Problem.tasks must be a dict from each task's name to its Task, with at least one.")
    for name, task in problem.tasks.items():
        _check_task(name, task, problem)
    if not problem.scored_tasks:
        raise InputError("No task has a metric. Give at least one a metric in `minimize` or `maximize`.")
    for split in ("train", "test") if problem.val is None else ("train", "val", "test"):
        _check_split(split, problem)
    for field in _EXAMPLES:
        _check_maker(field, getattr(problem, field))
    if problem.schedule is not None and problem.step_schedule is not None:
        raise InputError(
            "Problem has both `schedule` and `step_schedule`, and each sets the rate. Remove one."
        )
    _check_arguments("step_schedule", problem.step_schedule, "optimizer", "run", "total_steps")
    _check_arguments("losses", problem.losses, "network", "inputs", "targets")
    _check_arguments("shared", problem.shared, "network")
    _check_arguments("features", problem.features, "network")
    try:
        json.dumps(dict(problem.preprocessing or {}))
    except (TypeError, ValueError) as error:
        raise InputError(f"Problem.preprocessing must hold only JSON values: {error}.") from None


def check_settings(settings: Settings, problem: Problem) -> None:
    if unknown := [task for task in settings.loss_scales if task not in problem.tasks]:
        raise InputError(f"problem.loss_scales names {unknown}, but the tasks are {list(problem.tasks)}.")
    for field in ("schedule", "step_schedule"):
        if getattr(problem, field) is not None and settings.schedule != StepSchedule():
            raise InputError(
                f"The study sets problem.schedule and the factory sets Problem.{field}. Remove one."
            )


def _check_arguments(field: str, function: Any, *names: str) -> None:
    try:
        if function is not None:
            inspect.signature(function).bind(*names)
    except TypeError as error:
        raise InputError(f"Problem.{field} must be a function of ({', '.join(names)}): {error}.") from None


def _check_maker(field: str, maker: object) -> None:
    # torch's own classes would take the run for their first setting.
    from_torch = inspect.isclass(maker) and maker.__module__.startswith("torch.")
    if maker is not None and (from_torch or not callable(maker)):
        raise InputError(
            f"Problem.{field} must be a function that makes one for each run: `{_EXAMPLES[field]}`."
        )


def _check_task(name: object, task: object, problem: Problem) -> None:
    if not isinstance(name, str) or not isinstance(task, Task):
        raise InputError(
            f"Problem.tasks must map names to Task objects, found {name!r}: {type(task).__name__}. "
            'Write `{"name": Task(loss, minimize={"metric": function})}`.'
        )
    if task.loss is not None:
        _check_callable(f"Task {name!r}, loss", task.loss)
    elif problem.losses is None:
        raise InputError(f"Task {name!r} has no loss. Give it one, or give Problem a `losses` function.")
    if isinstance(task.needs, str) or any(each not in problem.tasks for each in task.needs):
        raise InputError(
            f"Task {name!r}: `needs` must be a list of names from {list(problem.tasks)}, found {task.needs!r}."
        )
    if not isinstance(task.minimize, Mapping) or not isinstance(task.maximize, Mapping):
        raise InputError(f"Task {name!r}: `minimize` and `maximize` must be dicts from a name to a metric.")
    if both := [key for key in task.minimize if key in task.maximize]:
        raise InputError(f"Task {name!r} lists {both} in both `minimize` and `maximize`. Keep one.")
    for higher_is_better, metrics in ((False, task.minimize), (True, task.maximize)):
        for key, metric in metrics.items():
            place = f"Task {name!r}, metric {key!r}"
            _check_callable(place, metric)
            if getattr(metric, "higher_is_better", None) is (not higher_is_better):
                raise InputError(
                    f"{place}: {type(metric).__name__} has higher_is_better={not higher_is_better}. "
                    f"Move it to `{'minimize' if higher_is_better else 'maximize'}`."
                )


def _check_callable(place: str, value: object) -> None:
    if inspect.isclass(value):
        raise InputError(f"{place}: found the class {value.__name__}. Make an object: `{value.__name__}()`.")
    if not callable(value) and not is_meter(value):
        raise InputError(f"{place}: expected a function of (prediction, target), found {value!r}.")


def _check_split(split: str, problem: Problem) -> None:
    data_sets = problem.data_sets(split)
    if (None not in data_sets) != problem.has_data_by_task and getattr(problem, split) is not None:
        raise InputError(
            f"Of Problem.train and Problem.{split}, only one has a data set for each task, and the network "
            "gets {task: inputs} only from that. Give both as `{task: data set}`, or neither."
        )
    if None in data_sets:
        _check_data(f"Problem.{split}", data_sets[None], problem.scored_tasks, problem)
        return
    if unknown := [task for task in data_sets if task not in problem.tasks]:
        raise InputError(f"Problem.{split} has data for {unknown}, but the tasks are {list(problem.tasks)}.")
    for name, task in problem.tasks.items():
        # `Problem.losses` may work out a loss from other tasks' data.
        is_fed = problem.losses is not None and (
            not task.is_scored or not data_sets.keys().isdisjoint(problem.trained_tasks(name))
        )
        if name in data_sets:
            _check_data(f"Problem.{split}[{name!r}]", data_sets[name], [name] * task.is_scored, problem)
        elif not is_fed if split == "train" else task.is_scored:
            raise InputError(f"Problem.{split} has no data set for {name!r}. Give it one.")


def _check_data(place: str, data: Any, scored: list[str], problem: Problem) -> None:
    if isinstance(data, DataLoader):
        raise InputError(f"{place} is a DataLoader. Pass its `.dataset`: the trainer makes the batches.")
    if isinstance(data, Iterator) and not isinstance(data, IterableDataset):
        raise InputError(
            f"{place} is a {type(data).__name__}, which can be read only once. "
            "Put its code in the __iter__ of an IterableDataset."
        )
    indexable = isinstance(data, Sized) and (isinstance(data, BatchSource) or hasattr(data, "__getitem__"))
    if not indexable and not is_stream(data):
        raise InputError(
            f"{place} must be a Dataset with __len__ and __getitem__, or an IterableDataset, "
            f"found {type(data).__name__}."
        )
    if stated_length(data) == 0:
        raise InputError(f"{place} is empty. Check its path and how the data is split.")
    if isinstance(data, TensorSource):
        for task in dict.fromkeys([*(scored if problem.losses is None else ()), *data.targets]):
            found = len(data.targets.get(task, ()))
            if found != len(data) and task in problem.tasks:
                raise InputError(
                    f"{place} has {len(data)} inputs and {found} targets for {task!r}. "
                    "Give each task one target for each input."
                )
