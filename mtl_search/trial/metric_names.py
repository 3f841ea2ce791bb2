"""Picks the study's metrics out of what the user's code logs."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from mtl_search.core.trainer import Directions

Column = tuple[str, str]

_OF_VALIDATION = {"val", "valid", "validation", "eval", "dev"}
_OF_TRAINING = {"train", "training", "step"}
_FORM = "Give {task: {metric: value}}, or names that hold both, such as `val/task/metric`."


def read_metrics(
    logged: Any, wanted: Directions, every: Directions, *, partly: bool = False, on_test: bool = False
) -> dict[str, dict[str, float]]:
    """The `wanted` ones among `every` metric of the study. Unless `partly`, a missing one is a `ValueError`."""
    logged = getattr(logged, "metrics", logged)  # as Hugging Face's `predict` returns them
    if isinstance(logged, list) and all(
        isinstance(each, Mapping) for each in logged
    ):  # and Lightning's `test`
        logged = {name: value for each in logged for name, value in each.items()}
    if not isinstance(logged, Mapping):
        raise ValueError(f"expected metrics, found {logged!r:.60}. {_FORM}")
    flat = dict(_flattened(logged))
    columns = tuple((task, metric) for task in every for metric in every[task])
    fits = {name: _fits(name, columns) for name in flat}
    found: dict[str, dict[str, float]] = {task: {} for task in wanted}
    for task, metric in (column for column in columns if column[0] in wanted):
        is_nested = isinstance(logged.get(task), Mapping) and metric in logged[task]
        names = [f"{task}/{metric}"] if is_nested else _closest((task, metric), fits, on_test)
        if len(names) > 1:
            raise ValueError(f"`{names[0]}` and `{names[1]}` both fit {task}.{metric}. Rename one.")
        if names:
            found[task][metric] = _number(names[0], flat.get(names[0]))
        elif not partly:
            for name, each in fits.items():
                if (task, metric) in each and len(each) > 1:
                    both = " and ".join(map(".".join, each))
                    raise ValueError(f"the name `{name}` fits {both}. {_FORM}")
            raise ValueError(f"no name fits {task}.{metric}, among {', '.join(flat) or 'none'}. {_FORM}")
    return found


def _flattened(logged: Mapping[Any, Any], start: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in logged.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{start}{name}/")
        else:
            yield f"{start}{name}", value


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


@lru_cache(4096)
def _fits(name: str, columns: tuple[Column, ...]) -> dict[Column, list[str]]:
    """The columns whose words the name holds, each with the words that are left over.

    Of the tasks `seg` and `seg_fine`, `seg_fine_iou` fits only the second.
    """
    words, used = _words(name), dict[Column, set[int]]()
    for column in columns:
        for of_task in _places(_words(column[0]), words):
            for of_metric in _places(_words(column[1]), words):
                if not of_task & of_metric:
                    used[column] = of_task | of_metric
    return {
        column: [word for index, word in enumerate(words) if index not in own]
        for column, own in used.items()
        if not any(own < other for other in used.values())
    }


def _places(part: list[str], words: list[str]) -> Iterator[set[int]]:
    starts = (start for start in range(len(words)) if words[start : start + len(part)] == part)
    return (set(range(start, start + len(part))) for start in starts)


def _closest(column: Column, fits: Mapping[str, Mapping[Column, list[str]]], on_test: bool) -> list[str]:
    """The names that say which split they are of come first, and then those with the fewest other words."""
    split, barred = ({"test"}, _OF_TRAINING) if on_test else (_OF_VALIDATION, _OF_TRAINING | {"test"})
    distances = {
        name: (split.isdisjoint(rest), len(rest))
        for name, each in fits.items()
        if len(each) == 1 and (rest := each.get(column)) is not None and barred.isdisjoint(rest)
    }
    return [name for name, distance in distances.items() if distance == min(distances.values())]


def _number(name: str, value: Any) -> float:
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"`{name}` is {value!r:.60}, where one number belongs.") from None
