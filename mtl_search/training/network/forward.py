"""From a batch to a network's outputs and losses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from mtl_search.core.errors import InputError
from mtl_search.training.data.items import Part
from mtl_search.training.devices import require_bfloat16
from mtl_search.training.nested import is_dense, map_tensors
from mtl_search.training.network.guard import Guard
from mtl_search.training.network.unlabelled import UnlabelledBatches
from mtl_search.training.problem import Problem

_HALVES = (torch.bfloat16, torch.float16)


@dataclass(frozen=True)
class Traits:
    """How to call a problem's network. The dry run finds out all but the first."""

    mixed_precision: bool = False
    needs_guard: bool = False
    channels_last: bool = False
    takes_keywords: bool = False
    """It is called as `network(**inputs)`, as Hugging Face's are."""
    losses_hold_derivatives: bool = False
    """They fail under `no_grad`, as a physics-informed network's do."""
    losses_need_autograd: bool = False
    """They fail under `no_grad`, or have other values there."""
    shares_parameters: bool = True
    """False where the tasks' gradients have no parameter to meet in."""


@dataclass(eq=False)
class Forward:
    """Calls a network. What comes back is never in half precision."""

    problem: Problem
    network: nn.Module
    device: torch.device
    traits: Traits
    compiled: bool = False
    unlabelled: UnlabelledBatches | None = None

    def __post_init__(self) -> None:
        if self.traits.mixed_precision:
            require_bfloat16(self.device)
        self._guard = Guard(mixed_precision=self.traits.mixed_precision)
        self._guarded: AbstractContextManager[Any] = self._guard if self.traits.needs_guard else nullcontext()
        if self.compiled and self.traits.losses_hold_derivatives:
            raise InputError(
                "problem.compile: the losses hold derivatives, and torch.compile cannot differentiate twice. "
                "Set it to false."
            )
        self._called: Callable[..., Any] = torch.compile(self.network) if self.compiled else self.network

    def outputs(self, inputs: Any) -> Any:
        if self.traits.takes_keywords:
            return self._call(lambda: self._called(**inputs), inputs)
        return self._call(lambda: self._called(inputs), inputs)

    def own_losses(self, part: Part) -> Mapping[str, Tensor]:
        """What `Problem.losses` gives."""
        function = self.problem.losses
        if function is None:
            return {}
        found = self._call(lambda: function(self._called, part.inputs, part.targets), part.inputs)
        if not isinstance(found, Mapping):
            raise InputError(
                f"Problem.losses must return a dict with a loss for each of {list(self.problem.tasks)}, "
                f"found {type(found).__name__}."
            )
        return found

    def losses(self, part: Part, tasks: Sequence[str]) -> Iterator[Tensor]:
        """Each task's loss. It is 0 for one that has no sample in this part."""
        self._guard.saw_nan = None
        own, outputs = self.own_losses(part), None
        for task in tasks:
            loss = self.problem.tasks[task].loss
            if task not in part.sizes:
                yield torch.zeros((), device=self.device)
            elif task in own:
                yield self._checked(task, own[task], of_task(part.targets, task), None, None)
            elif loss is None:
                raise InputError(
                    f"Problem.losses gives no loss for {task!r}, only for {list(own)}. Use the tasks' names."
                )
            else:
                outputs = self.outputs(part.inputs) if outputs is None else outputs
                by_task = self.problem.losses is None
                target = part.targets.get(task) if by_task else of_task(part.targets, task)
                output = output_of(outputs, task)
                if self.traits.needs_guard:
                    output = self._guard.without_nan(output)
                if self.unlabelled is not None and is_dense(output):
                    output = output.view_as(output)
                with self._guarded:
                    value = loss(output, target)
                yield self._checked(task, value, target, output, loss)

    def _checked(self, task: str, value: Tensor, *batch: Any) -> Tensor:
        if self.unlabelled is not None:
            value = self.unlabelled.checked(task, value, *batch)
        return value if self._guard.saw_nan is None else torch.where(self._guard.saw_nan, torch.nan, value)

    def _call(self, call: Callable[[], Any], inputs: Any) -> Any:
        try:
            with self._guarded:
                if not self.traits.mixed_precision:
                    return call()
                with torch.autocast(self.device.type, dtype=torch.bfloat16):
                    found = call()
            return map_tensors(lambda each: each.float() if each.dtype in _HALVES else each, found)
        except KeyError as error:
            name = error.args[0] if error.args else None
            if self.problem.has_data_by_task and name in self.problem.tasks and name not in inputs:
                raise InputError(
                    f"The network or Problem.losses looks up {name!r} in a batch of {list(inputs)}. Evaluation "
                    "and single-task runs bring only some tasks, so loop over `inputs.items()`. A single-task "
                    "run also gets the data of the tasks in its `Task.needs`."
                ) from error
            raise


def output_of(outputs: Any, task: str) -> Any:
    try:
        if isinstance(outputs, (dict, Mapping)):  # the first is far quicker to test
            return outputs[task]
    except KeyError:
        raise InputError(
            f"The network has no output for {[task]}, only for {list(outputs)}. Use the tasks' names."
        ) from None
    raise InputError(
        f"The network must return a dict with an output for each task, such as {task!r}, "
        f"found {type(outputs).__name__}."
    )


def of_task(value: Any, task: str) -> Any:
    """A task's part of outputs or targets. Where they are not by task, as a detector's are not, all of them."""
    return value[task] if isinstance(value, Mapping) and task in value else value
