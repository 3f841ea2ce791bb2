"""Telling the inputs from the targets in a batch of a data set's items."""

import copy
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch.utils.data import default_collate

from mtl_search.core.errors import InputError
from mtl_search.training.nested import copied, to_device
from mtl_search.training.problem import Problem

_LABEL_KEYS = ("labels", "label")


class Part(NamedTuple):
    """The samples of one forward pass. A step has one part, or several where it accumulates."""

    inputs: Any
    targets: Any
    sizes: Mapping[str, int]
    """The number of samples of each task that has any."""

    def copy(self) -> "Part":
        """For one more pass, as a network may change its inputs or pop their labels."""
        return Part(copied(self.inputs), copied(self.targets), self.sizes)


@dataclass(frozen=True)
class Place:
    """Where a data set stands in a problem. `task` is set for one task's own data."""

    problem: Problem
    split: str
    task: str | None = None

    def __str__(self) -> str:
        return f"Problem.{self.split}" + ("" if self.task is None else f"[{self.task!r}]")

    def unpack(self, batch: Any, tasks: Sequence[str], device: torch.device) -> tuple[Any, Any]:
        """A collated batch's inputs and targets, on the device."""
        inputs, targets = self._halves(batch)
        if self.task is not None:
            if isinstance(targets, Mapping) and self.task in targets:
                targets = targets[self.task]
        elif self.problem.losses is None:
            targets = self._by_task(targets, tasks, batch)
        return to_device(inputs, device), to_device(targets, device)

    def _halves(self, batch: Any) -> tuple[Any, Any]:
        if isinstance(batch, Sequence) and len(batch) == 2:
            return batch[0], batch[1]
        names = list(self.problem.tasks) if self.task is None else [self.task]
        if isinstance(batch, MutableMapping):
            # One flat dict, as Hugging Face's collators give.
            inputs = copy.copy(batch)
            if targets := {name: inputs.pop(name) for name in names if name in batch}:
                return inputs, targets
            if label := next((key for key in _LABEL_KEYS if key in batch), None):
                # A network that works out its own losses reads its labels from its inputs.
                return inputs, inputs.pop(label) if self.problem.losses is None else inputs[label]
        is_unlabelled = self.task is not None and not self.problem.tasks[self.task].is_scored
        if self.problem.losses is None and not is_unlabelled:
            raise self._misshapen(batch)
        return batch[0] if isinstance(batch, Sequence) and len(batch) == 1 else batch, None

    def _by_task(self, targets: Any, tasks: Sequence[str], batch: Any) -> dict[str, Any]:
        scored = self.problem.scored_tasks
        if not isinstance(targets, Mapping):
            if len(scored) > 1:
                raise self._misshapen(batch)
            return dict.fromkeys(tasks, targets)
        if missing := [task for task in tasks if task not in targets and task in scored]:
            raise InputError(
                f"{self}: an item has no target for {missing}, only for {list(targets)}. "
                "Use the names of Problem.tasks."
            )
        return {task: targets[task] for task in tasks if task in targets}

    def _misshapen(self, batch: Any) -> InputError:
        found = type(batch).__name__
        if isinstance(batch, Sequence):
            found = "(" + ", ".join(type(part).__name__ for part in batch) + ")"
        elif isinstance(batch, Mapping):
            found = f"a dict of {list(batch)}"
        form = "{task: target}" if self.task is None else "target"
        return InputError(
            f"{self}: each item must be (inputs, {form}), but a batch of them is {found}. "
            "Return such a pair, or one dict that has each target under its task's name."
        )


def stack_items(place: str, items: list[Any]) -> Any:
    """torch's `default_collate`, with the fix for items that it cannot stack."""
    try:
        return default_collate(items)
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"{place}: its items cannot be stacked ({error}). Give Problem a `collate` that pads "
            "them, or that keeps them in lists: `collate=lambda items: tuple(zip(*items))`."
        ) from None
