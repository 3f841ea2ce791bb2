"""Watches a run's parameters, in any loop, for those that never train and those that a gradient spoils."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from types import ModuleType

import torch
from torch import Tensor, nn

from mtl_search.core.evidence import LoopNote, LoopNoteKind
from mtl_search.weighting.gradients.tasks import leaves_of

_DEPTH, _MOST_MEMBERS = 3, 200
# Their networks come with parts that few users need, such as BERT's pooler.
_MODEL_LIBRARIES = ("transformers.", "torchvision.", "timm.")
# The gradient of a larger loss may simply have overflowed.
_ORDINARY_LOSS = 1e15


class ParameterWatch:
    """`roots` hold the parameters. Only `end_epoch` waits for a device."""

    def __init__(self, roots: Iterable[object]) -> None:
        self._roots = roots
        self._is_first_epoch = True
        self._idle: _Idle | None = None
        self._spoilt: _Spoilt | None = None
        self._watches_steps = True

    @cached_property
    def _names(self) -> dict[Tensor, str]:
        """Read at the first step, as a loop may make its network late."""
        names: dict[Tensor, str] = {}
        for root in self._roots:
            for prefix, part in _parts(root, "", _DEPTH):
                for name, each in (
                    [(prefix, part)] if isinstance(part, Tensor) else part.named_parameters(prefix, False)
                ):
                    names.setdefault(each, name)
        return {each: name for each, name in names.items() if each.requires_grad}

    def see_losses(self, tasks: Sequence[str], losses: Sequence[Tensor]) -> None:
        """Before they are passed backward."""
        self._spoilt = self._spoilt or _Spoilt(self._names)
        if losses[0].is_cpu or self._is_first_epoch:
            self._spoilt.see(tasks, losses)

    def see_step(self, optimised: Iterable[Tensor]) -> None:
        """While the step's gradients are there. `optimised` is read only while some parameter is in doubt."""
        if self._watches_steps:
            self._idle = self._idle or _Idle(self._names, self._roots)
            self._idle.see(optimised)

    def end_epoch(self, epoch: int, places: Mapping[str, str] | None = None) -> dict[str, dict[str, float]]:
        """What is new, in the form of a `BatchLog`. `places` are the user's lines to name."""
        # After a pause it is not known what has trained before.
        self._watches_steps &= not (self._is_first_epoch and epoch)
        self._is_first_epoch = False
        news = self._idle.news() if self._idle and self._watches_steps else {}
        log = LoopNote.to_log(
            [
                LoopNote(kind, (places or {}).get(kind, ""), ", ".join(names), 1.0)
                for kind, names in news.items()
                if names
            ]
        )
        if self._spoilt and (tasks := self._spoilt.blamed()):
            log["nan_gradient"] = dict.fromkeys(tasks, 1.0)
        return log


class _Idle:
    """Parameters that have had no gradient, or no optimiser. Each is looked at only until it has had both."""

    def __init__(self, names: Mapping[Tensor, str], roots: Iterable[object]) -> None:
        self._names, self._roots = names, roots
        self._unreached, self._lacked = set(names), set(names)
        self._sums: dict[Tensor, Tensor] = {}
        """Of those with a gradient and no optimiser, as the loop may move them by hand."""
        self._reported: set[Tensor] | None = None

    def see(self, optimised: Iterable[Tensor]) -> None:
        if self._lacked:
            self._lacked.difference_update(optimised)
        if reached := [each for each in self._unreached if each.grad is not None]:
            self._unreached.difference_update(reached)
            self._sums |= {each: _size(each) for each in reached if each in self._lacked}

    def news(self) -> dict[LoopNoteKind, list[str]]:
        """At first the idle ones, and then those of them that have begun to train after all."""
        self._sums = {
            each: before
            for each, before in self._sums.items()
            if each in self._lacked and _size(each) == before
        }
        # One with neither is a copy, such as an average of weights.
        unreached, reported = self._unreached - self._lacked, self._reported
        self._reported = unreached.union(self._sums)
        self._unreached &= self._reported
        self._lacked &= self._reported
        if reported is not None:
            return {"late-parameters": self._named(reported - self._reported)}
        return {
            "unreached-parameters": self._named(unreached - self._spare_parts()),
            "untrained-parameters": self._named(set(self._sums)),
        }

    def _named(self, some: set[Tensor]) -> list[str]:
        return (
            [name for each, name in self._names.items() if each in some and each.requires_grad]
            if some
            else []
        )

    def _spare_parts(self) -> set[Tensor]:
        spare: set[Tensor] = set()
        for module in (each for root in self._roots for _, each in _parts(root, "", _DEPTH)):
            if isinstance(module, nn.Module) and type(module).__module__.startswith(_MODEL_LIBRARIES):
                own = {each for each in module.parameters() if each in self._names}
                # With most of it unreached, the part that is reached is only its head.
                if 2 * len(own & self._unreached) < len(own):
                    spare |= own
        return spare


class _Spoilt:
    """Parameters that stop being finite although every loss so far was: only a gradient can have done that.

    A step that was skipped, as under a `GradScaler`, leaves them finite.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        plain = [each for each in parameters if type(each) is nn.Parameter and each.layout == torch.strided]
        self._parameters: list[Tensor] = [
            each for each in plain if each.numel() and each.device == plain[0].device
        ]
        self._reach: dict[str, set[Tensor]] = {}
        self._has_seen = False
        if self._parameters:
            self._at_start = self._are_finite()
            self._finite_looks = torch.zeros_like(self._at_start, dtype=torch.int64)
            self._loss_went_first = self._at_start.new_zeros(())

    def see(self, tasks: Sequence[str], losses: Sequence[Tensor]) -> None:
        self._has_seen = bool(self._parameters)
        if not any(self._reach.values()):
            self._reach = {task: set(leaves_of(loss)) for task, loss in zip(tasks, losses, strict=True)}
        # A CPU can tell for free when to look. Another device looks at each step, and is asked later.
        if losses[0].is_cpu and all(abs(each.item()) < _ORDINARY_LOSS for each in losses):
            return
        if self._has_seen:
            is_wild = ~(torch.stack([each.detach() for each in losses]).float().abs() < _ORDINARY_LOSS).all()
            self._loss_went_first |= self._look().all() & is_wild.to(self._at_start.device)

    def blamed(self) -> list[str]:
        """The tasks whose gradient it may have been, if parameters were spoilt since the last call."""
        if not self._has_seen:
            return []
        self._has_seen = False
        if self._look().all():
            self._loss_went_first.zero_()
            return []
        if self._loss_went_first:
            return []
        is_first = (self._finite_looks == self._finite_looks.min()).tolist()
        first = {each for each, flag in zip(self._parameters, is_first, strict=True) if flag}
        return [task for task in self._reach if not self._is_cleared(task, first)] or list(self._reach)

    def _is_cleared(self, task: str, spoilt: set[Tensor]) -> bool:
        """A task's gradient passes through the parameters that it alone reaches."""
        own = self._reach[task].difference(*(each for other, each in self._reach.items() if other != task))
        return bool(own) and own.isdisjoint(spoilt)

    def _look(self) -> Tensor:
        are_sound = self._are_finite() | ~self._at_start  # a mask may hold -inf on purpose
        self._finite_looks += are_sound
        return are_sound

    @torch.no_grad()
    def _are_finite(self) -> Tensor:
        return torch.stack(torch._foreach_norm(self._parameters, torch.inf)).isfinite()


def _size(parameter: Tensor) -> Tensor:
    return parameter.detach().abs().sum()


def _parts(value: object, name: str, depth: int) -> Iterator[tuple[str, nn.Module | nn.Parameter]]:
    """Modules and loose parameters. Also those in a module's plain list or dict, which its `parameters()` forgets."""
    members: list[tuple[str, object, object]] = []
    if isinstance(value, nn.Module):
        for prefix, module in value.named_modules(prefix=name):
            yield prefix, module
            members += [
                (prefix, key, each)
                for key, each in vars(module).items()
                if isinstance(each, list | tuple | dict) and each and key not in ("_modules", "_parameters")
            ]
    elif isinstance(value, nn.Parameter):
        yield name, value
    elif isinstance(value, list | tuple | dict):
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        members = [(name, key, each) for key, each in pairs] if len(value) <= _MOST_MEMBERS else []
    elif type(value).__dictoffset__ and not isinstance(value, type | ModuleType | Tensor):
        members = [(name, *pair) for pair in vars(value).items()]
    for prefix, key, each in members if depth else ():
        yield from _parts(each, f"{prefix}.{key}".lstrip("."), depth - 1)
