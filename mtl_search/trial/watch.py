"""Looks at the user's loop while it trains, and takes notes for `diagnosis.own_loop` to judge."""

import math
import re
import zlib
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from io import IOBase
from itertools import islice
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from mtl_search.core.evidence import LoopNote, LoopNoteKind
from mtl_search.core.run_config import RunConfig
from mtl_search.training.nested import tensors
from mtl_search.training.parameter_watch import ParameterWatch
from mtl_search.trial import places
from mtl_search.trial.carried import carried_names
from mtl_search.trial.state import State, TrainingOnly, has_state, state_of, unwrapped

_SPLITTING = r"random_split|train_test_split|randperm|permutation\(|shuffle\(|\.sample\("
_LINES = {
    "lr": r"\b(max_lr|lr|learning_rate)\s*=|optim\.\w+\(",
    "weight_decay": r"weight_decay\s*=|optim\.\w+\(",
}
_SAVED_ANYWAY = ("mtl_search.", "lightning.pytorch.", "pytorch_lightning.", "transformers.")
_OPAQUE = (type, ModuleType, Tensor)
_DEPTH = 2
_MOST_MARKED = 1000
_MOST_MEMBERS = 200


class Watch:
    """It looks closely only at a run's first and last epochs, and ever more rarely in between."""

    def __init__(self, run: RunConfig) -> None:
        self._run = run
        self.place = self.report_place = self.weigh_place = self._optimiser_place = ""
        self.handler: str | None = None
        self.was_read: set[str] = set()
        self._notes: list[LoopNote] = []
        self._noted: set[str] = set()
        self._hooks = ExitStack()
        self._epochs_seen = 0
        self.parameters = ParameterWatch([])
        self._marks: dict[str, tuple[Any, Any]] = {}
        self._first_module: nn.Module | None = None
        self._evaluated: list[Tensor] = []
        self._frames: list[FrameType] = []

    def note(self, kind: LoopNoteKind, place: str | None, detail: str = "", value: float = 1.0) -> None:
        self._notes.append(LoopNote(kind, place or self.place, detail, value))

    def note_once(self, kind: LoopNoteKind, place: str | None = None) -> None:
        if self.place and kind not in self._noted:
            self._noted.add(kind)
            self.note(kind, place or places.caller())

    def begin(self, state: State, loaders: Sequence[object], first_epoch: int) -> None:
        self._state, self._frames, self.place = state, places.user_frames(), places.caller()
        self._counters, self._rates = self._numbers(), self._settings("lr")
        self._carried = self._look_at(
            carried_names(self._frames[0]) if self._is_own_loop() else (), closely=True
        )
        self.handler = places.swallowing_handler()
        self.parameters = ParameterWatch(state.modules)
        if first_epoch:
            return
        self.note("loop", self.place)
        if self.handler:
            self.note("handler", self.handler)
        if line := self._line(r"trial(\(\))?\.test\("):
            self.note("test", line)
        variables = [value for _, value in self._variables()]
        for each in (*loaders, *variables):
            if isinstance(each, DataLoader) and each.persistent_workers:
                self.note("persistent-workers", self._line("persistent_workers"))
        start = _mark([torch.get_rng_state(), state.parameters()[:_MOST_MEMBERS]])
        self.note(
            "seed",
            self._line(r"(torch\.manual_seed|seed_everything|set_seed)\(|\bseed\s*=\s*\d"),
            value=start,
        )
        self._at_start = {name: self._settings(name) for name in _LINES}
        self._optimiser_place = self._line(r"optim\.\w+\(") or self._line(_LINES["lr"]) or self.place
        for optimizer in state.optimizers:
            optimizer.register_step_post_hook(lambda *_: self.parameters.see_step(state.optimized()))
        # A hook would make a compiled network warn, and compile twice.
        if not any(isinstance(each, nn.Module) and "_orig_mod" in each._modules for each in variables):
            self._hooks.enter_context(register_module_forward_pre_hook(self._on_forward))

    def end_epoch(self, *, stops_early: bool) -> dict[str, dict[str, float]]:
        """The new notes, in the form of a `BatchLog`."""
        self.stop()
        if not self._state.epoch:
            self._note_first_epoch()
        self._epochs_seen += 1
        # An average of weights, for one, may start late.
        is_last = stops_early or self._state.epoch + 1 == self._run.epochs
        if closely := is_last or self._epochs_seen.bit_count() == 1:
            self._note_unsaved_objects()
        self._note_unsaved_variables(closely=closely)
        if stops_early or self._epochs_seen == 1:
            self._note_unsaved_counters(stops_early=stops_early)
        if stops_early and self.handler:
            self.note("left-under-handler", self.handler)
        notes, self._notes = self._notes, []
        lines = {"unreached-parameters": self.weigh_place, "untrained-parameters": self._optimiser_place}
        return LoopNote.to_log(notes) | self.parameters.end_epoch(self._state.epoch, lines)

    def trained(self) -> None:
        """Only what follows an epoch's last step is evaluation: a frozen encoder also runs without gradients."""
        self._first_module, self._evaluated = None, []

    def stop(self) -> None:
        self._hooks.close()

    def _on_forward(self, module: nn.Module, inputs: tuple[Any, ...]) -> None:
        """Add up what the network is given in evaluation. The sum does not depend on the order of the samples."""
        if (module.training and torch.is_grad_enabled()) or torch.compiler.is_compiling():
            return
        if self._first_module in (None, module):
            given = [each for each in tensors(inputs) if each.layout == torch.strided and not each.is_nested]
            if given:
                self._first_module = module
                first = next((each for each in given if each.is_floating_point()), given[0])
                # A padded batch ends with a constant, of which the order decides how much there is.
                first = first if first.is_floating_point() or first.ndim < 2 else first[:, :2]
                self._evaluated.append(first.detach().cpu().double().abs().nansum())

    def _note_first_epoch(self) -> None:
        if self._evaluated:
            self.note("evaluated", self._line(_SPLITTING), value=float(torch.stack(self._evaluated).sum()))
        for name, at_start in self._at_start.items() if self._state.optimizers else ():
            found, line = [*at_start, *self._settings(name)], self._line(_LINES[name])
            self.note(name, line, value=_mark(found))  # type: ignore[arg-type]
            if name not in self.was_read and not any(
                math.isclose(getattr(self._run, name), e) for e in found or [0]
            ):
                self.note("setting-unread", line, name)

    def _note_unsaved_objects(self) -> None:
        """Those that the user's variables hold, that `epochs` was not handed, and that an epoch has changed."""
        saved, storages = self._saved()
        marks, changed = {}, dict[int, str]()
        for name, found in self._variables():
            if has_state(each := unwrapped(found)) and id(each) not in saved:
                with suppress(Exception):  # its `state_dict` is the user's, and may not work here
                    seed = each.initial_seed() if isinstance(each, torch.Generator) else None
                    marks[name] = (each, seed), _mark(state_of(each), storages)
                    (before, seeded), mark = self._marks.get(name, ((None, None), None))
                    if before is each and seeded == seed and mark != marks[name][1]:
                        changed.setdefault(id(each), f"`{name}` ({type(each).__name__})")
        self._marks = marks
        if changed:
            self.note("unsaved-state", self.place, ", ".join(changed.values()))

    def _saved(self) -> tuple[set[int], set[int]]:
        """The ids of the objects that a checkpoint holds, and the storages of its tensors."""
        state = self._state
        inside = (each for handed in state.handed for _, each in _members("", handed, _DEPTH))
        saved = {id(unwrapped(each)) for each in inside if not isinstance(each, Optimizer)}
        saved |= {*map(id, state.handed), *map(id, state.optimizers), id(torch.default_generator)}
        saved |= {id(each) for module in state.modules for each in module.modules()}
        held = [*state.handed, *state.optimized(), *(module.state_dict() for module in state.modules)]
        return saved, set(map(_storage, tensors(held)))

    def _note_unsaved_variables(self, *, closely: bool) -> None:
        """Those that the next epoch reads. Only a number, or a name given to another object, is cheap to see."""
        now = self._look_at(self._carried, closely=closely)
        if changed := [name for name, mark in now.items() if mark != self._carried[name][: len(mark)]]:
            self.note("unsaved-counter", self.place, ", ".join(f"`{name}`" for name in changed))
        self._carried = {name: mark for name, mark in self._carried.items() if name not in changed}

    def _look_at(self, names: Collection[str], *, closely: bool) -> dict[str, tuple[object, ...]]:
        variables = {**self._frames[0].f_globals, **self._frames[0].f_locals} if names else {}
        saved, storages = self._saved() if closely and names else (set(), set())
        marks = dict[str, tuple[object, ...]]()
        for name, value in ((name, variables[name]) for name in names if name in variables):
            if isinstance(value, int | float | np.number):
                marks[name] = (value if value == value else "nan",)
                continue
            marks[name] = (id(value),)
            if not closely or id(value) in saved or has_state(value) or name == "self":
                continue
            with suppress(Exception):  # it may hold anything, even itself
                if isinstance(value, Iterator) and not isinstance(value, IOBase):
                    marks[name] += (self._epochs_seen,)  # its place cannot be read, or saved
                elif not _is_own_helper(value):
                    marks[name] += (_mark(value, storages),)
                elif id(vars(value)) not in saved:
                    marks[name] += (_mark(vars(value), storages),)
        return marks

    def _note_unsaved_counters(self, *, stops_early: bool) -> None:
        """An object's counter may serve only a log. It is named where it seems to set the rate, or to end the run."""
        now, done = self._numbers(), self._epochs_seen
        changed = {
            name: now[name] for name, before in self._counters.items() if now.get(name, before) != before
        }
        if stops_early:
            changed = {name: value for name, value in changed.items() if value in range(1, done + 1)}
        elif self._settings("lr") == self._rates or any(hasattr(e, "optimizer") for e in self._state.handed):
            return
        if names := [f"`{name}`" for name in changed if self._counts(name)]:
            self.note("unsaved-counter", self.place, ", ".join(names))

    def _counts(self, name: str) -> bool:
        """As `self.step += 1` does."""
        own = re.escape(name.rpartition(".")[2])
        return bool(self._line(rf"\b{own}\s*([-+]=|=.*\b{own}\s*[-+])"))

    def _is_own_loop(self) -> bool:
        return not any(isinstance(each, TrainingOnly) for each in self._state.handed)

    def _numbers(self) -> dict[str, float]:
        variables = self._frames[0].f_locals.items() if self._frames and self._is_own_loop() else ()
        handed, numbers = set(map(id, self._state.handed)), dict[str, float]()
        for name, value in (each for variable in variables for each in _members(*variable, 1)):
            if not has_state(value) and type(value).__dictoffset__ and id(vars(value)) not in handed:
                numbers |= {f"{name}.{key}": each for key, each in vars(value).items() if type(each) is int}
        return numbers

    def _settings(self, name: str) -> list[float]:
        groups = [group for optimizer in self._state.optimizers for group in optimizer.param_groups]
        keys = ("lr", "initial_lr", "max_lr") if name == "lr" else (name,)
        return [float(group[key]) for group in groups for key in keys if group.get(key) is not None]

    def _variables(self) -> Iterator[tuple[str, Any]]:
        for frame in self._frames:
            for name, value in {**frame.f_globals, **frame.f_locals}.items():
                if not name.startswith("__"):
                    yield from _members(name, value, _DEPTH)

    def _line(self, pattern: str) -> str | None:
        return places.line_matching(pattern, self._frames)


def _members(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """The value, and what it holds. We and the frameworks see to our own objects."""
    kind = type(value)
    if any(str(base.__module__).startswith(_SAVED_ANYWAY) or base in _OPAQUE for base in kind.__mro__):
        return
    yield name, value
    inner: Iterable[tuple[str, Any]] = ()
    if kind in (list, tuple, dict):
        pairs = value.items() if kind is dict else enumerate(value)
        inner = [(f"{name}[{key!r}]", each) for key, each in pairs] if len(value) <= _MOST_MEMBERS else ()
    elif kind.__dictoffset__:
        inner = [(f"{name}.{key}", each) for key, each in vars(value).items()]
    for each in inner if depth else ():
        yield from _members(*each, depth - 1)


def _is_own_helper(value: object) -> bool:
    """Such as an early stopper or an average of weights, and unlike a meter or a data set."""
    is_other = any(hasattr(type(value), name) for name in ("reset", "__len__", "__iter__"))
    return not is_other and places.is_own_class(type(value))


def _mark(state: Any, saved: set[int] | None = None) -> float:
    """A checksum, which passes over the tensors in the `saved` storages."""

    def leaves(value: Any) -> Iterator[object]:
        if isinstance(value, Mapping | list | tuple | deque):
            for each in islice(value.values() if isinstance(value, Mapping) else value, _MOST_MARKED):
                yield from leaves(each)
        elif isinstance(value, Tensor) and value.dtype == torch.uint8 and value.is_cpu:
            yield zlib.crc32(value.numpy().tobytes())  # a generator's state, whose sum may stay the same
        elif isinstance(value, Tensor):
            if not nn.parameter.is_lazy(value) and _storage(value) not in (saved or ()):
                yield value.detach().sum(dtype=torch.float32 if value.is_floating_point() else None).item()
        elif isinstance(value, np.ndarray):
            yield value.flat[:_MOST_MARKED].tolist()
        elif isinstance(value, int | float | np.number):
            yield value or 0

    return float(zlib.crc32(repr(list(leaves(state))).encode()))


def _storage(tensor: Tensor) -> int:
    is_plain = tensor.layout == torch.strided and not nn.parameter.is_lazy(tensor)
    return tensor.untyped_storage().data_ptr() if is_plain else id(tensor)
