"""Puts a run's method into a loop that knows nothing of it: its parameters, its second pass and its epochs."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from copy import deepcopy
from functools import partial, reduce
from operator import add
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, distributed
from torch.optim import Optimizer

from mtl_search.core.errors import InputError
from mtl_search.core.methods import BUILT_IN, needs_parameters
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trial_messages import Assignment
from mtl_search.training.devices import start_afresh
from mtl_search.training.epoch_log import Log, batch_log, epoch_means
from mtl_search.training.nested import tensors
from mtl_search.training.optimisers.groups import join_nearest_group
from mtl_search.training.seeding import RngState, rng_restored, side_effects_undone
from mtl_search.training.step import StepResult
from mtl_search.trial import places
from mtl_search.trial.state import State
from mtl_search.trial.watch import Watch
from mtl_search.weighting import GradientWeighting, Weighting, create
from mtl_search.weighting.factory import class_of
from mtl_search.weighting.gradients.cut import Cut
from mtl_search.weighting.gradients.features import AtFeatures, Features
from mtl_search.weighting.methods.ew import EW

Losses = Mapping[str, Tensor | float | None]
Named = Tensor | Sequence[Tensor] | Mapping[Any, Tensor] | None
_Values = Tensor | list[float]

# Finding the weights that a method gave takes a small backward pass, so they are sampled.
_STEPS_BETWEEN_WEIGHTS = 32


class Weigher:
    """A call counts as training once `backward` has gone through its result."""

    def __init__(self, assignment: Assignment, watch: Watch, refuse: Callable[[str], NoReturn]) -> None:
        self._assignment, self._run, self._watch, self._refuse = assignment, assignment.run, watch, refuse
        self._tasks = list(assignment.metrics if self._run.task is None else [self._run.task])
        self._weighting: Weighting = EW()
        self._at_features: AtFeatures | None = None
        self._state: State | None = None
        self._ranks = 1
        self._own: list[Tensor] = []
        self._others: list[Tensor] = []
        """The method's parameters, and the others of the optimiser that trains them."""
        self._steps: list[tuple[_Values, Tensor | None]] = []
        """Each one's losses, and their weights where these are known."""
        self._sizes = dict.fromkeys(self._tasks, 1)
        self._given: set[str] = set()
        self._latest: _Values | None = None
        self._calls = 0
        """Those of this epoch that may have moved the method's state."""
        self._has_checked_methods = self._has_passed_again = False
        self._before_doubtful_calls: dict[str, Any] | None = None
        self._second_pass: Callable[[], None] | None = None
        self._stepped: set[Optimizer] = set()

    def begin(self, state: State, ranks: int) -> None:
        run, self._state, self._ranks = self._run, state, ranks
        for each in (run, *self._assignment.methods) if ranks > 1 else ():
            if each.task is None and _combines_gradients(each):
                self._refuse(
                    f"{each.method} needs each task's gradient over the whole batch, and under DDP each process "
                    "has only its share. Remove it from `methods`, or train each run on one device."
                )
        if run.task is None and run.method != "ew":
            with rng_restored():
                self._weighting = create(run, self._tasks)
        weighting = self._weighting.to(next(iter(state.parameters()), torch.empty(0)).device)
        if isinstance(weighting, GradientWeighting):
            start_afresh(compiles=True)
            self._at_features = AtFeatures(weighting)
        self._own = list(weighting.parameters())
        if self._own:
            if (optimizer := join_nearest_group(self._own, state.optimizers, run)) is None:
                self._refuse(f"{run.method} has parameters to train. Hand `trial.epochs` your optimiser.")
            groups = optimizer.param_groups
            own = set(self._own)
            self._others = [each for group in groups for each in group["params"] if each not in own]
            # `model.zero_grad()` would miss them.
            optimizer.register_step_post_hook(self._clear_own_gradients)
        if weighting.needs_second_pass and not state.optimizers:
            self._refuse(f"{run.method} learns from each step. Hand `trial.epochs` your optimiser.")
        for each_optimizer in state.optimizers:
            each_optimizer.register_step_post_hook(self._after_step)
        state.own = [weighting]

    def weigh(self, losses: Losses | Callable[[], Losses], features: Named) -> Tensor:
        # The wrapper that keeps the compiler out takes time, so it is used only where that is at work.
        return (self._weigh_uncompiled if torch.compiler.is_compiling() else self._weigh)(losses, features)

    def _weigh(self, losses: Losses | Callable[[], Losses], features: Named) -> Tensor:
        weighting, state = self._weighting, self._state
        rng = RngState(self._device()) if weighting.needs_second_pass and callable(losses) else None
        given = losses() if callable(losses) else losses
        listed = self._listed(given)
        has_gradient = torch.is_grad_enabled() and any(each.requires_grad for each in listed)
        if state is None or not has_gradient:
            if has_gradient and self._run.method != "ew" and not self._assignment.methods:
                self._refuse(
                    "`trial.weigh` trains only inside the loop over `trial.epochs`, or in `trial.fit`."
                )
            self._watch.note_once("weigh-in-evaluation")
            return torch.stack(listed).sum()
        if not self._has_checked_methods:
            self._check_methods(callable(losses))
            self._check_features(listed, features)
        if not state.epoch:
            self._given.update(t for t, loss in given.items() if getattr(loss, "requires_grad", False))
        if self._watch.place and self._ranks == 1:  # another process's loss is out of sight
            self._watch.parameters.see_losses(self._tasks, listed)
        if type(weighting) is EW and listed[0].is_cpu:
            # A sum needs no vector, and reading a number waits for no device.
            self._latest = [each.item() for each in listed]
            total, weights = reduce(add, listed) if len(listed) > 1 else listed[0].clone(), None
        else:
            vector = torch.stack(listed)
            self._latest = vector.detach()
            total, weights = (
                (vector.sum(), None) if type(weighting) is EW else self._by_method(vector, features)
            )
        second_pass = None
        if rng is not None and callable(losses):
            device = total.device.type
            autocast = (device, torch.get_autocast_dtype(device), torch.is_autocast_enabled(device))
            second_pass = partial(self._pass_again, losses, given, rng, autocast)
        if total.requires_grad:
            total.register_hook(partial(self._on_backward, self._latest, weights, second_pass))  # type: ignore[no-untyped-call]
        return total

    _weigh_uncompiled: Callable[..., Tensor] = torch.compiler.disable(_weigh)  # type: ignore[no-untyped-call]

    def end_epoch(self) -> tuple[dict[str, float] | None, Log, Log]:
        """The mean losses, unless nothing was trained; the weighting's log; and that of single batches."""
        self._undo_doubtful_calls()
        self._weighting.end_epoch()
        taken, tasks, latest, self._steps = self._steps, self._tasks, self._latest, []
        calls, self._calls, self._latest = self._calls, 0, None
        if not tasks or self._state is None:
            return None, {}, {}
        steps = [StepResult(_as_tensor(losses), weights, self._sizes) for losses, weights in taken]
        if not steps:
            has_diverged = latest is not None and not _as_tensor(latest).isfinite().all()
            return dict.fromkeys(tasks, math.nan) if has_diverged else None, {}, {}
        if calls > len(steps) and latest is not None and _as_tensor(latest).isfinite().all():
            self._watch.note("weigh-unused", places.line_matching(r"\.weigh\(") or self._watch.place)
        if self._weighting.needs_second_pass and not self._has_passed_again:
            self._watch.note("no-second-pass", None, self._run.method)
        if not self._state.epoch and (missing := [task for task in tasks if task not in self._given]):
            self._watch.note("task-never-weighed", self._watch.weigh_place, ", ".join(missing))
        # A `GradScaler`, or the user's code, may have skipped a batch whose loss was not finite.
        losses, log = epoch_means(steps, tasks)
        if not all(map(math.isfinite, losses.values())):
            finite = [each for each in steps if each.losses.isfinite().all()]
            if finite and all(each.isfinite().all() for each in self._state.parameters()):
                steps = finite
                losses, log = epoch_means(steps, tasks)
        if type(self._weighting) is EW:
            log = {"weights": dict.fromkeys(tasks, 1.0), "weighted_losses": losses}
        return losses, log, batch_log(steps, tasks, is_first_epoch=not self._state.epoch)

    def _listed(self, given: Losses) -> list[Tensor]:
        """A loss for each of the run's tasks, and 0 for one that is absent."""
        known, scales = self._assignment.metrics, self._assignment.loss_scales
        if not isinstance(given, Mapping):
            self._refuse(f"`trial.weigh` takes {{task: loss}}, not a {type(given).__name__}.")
        losses = {}
        for task, loss in given.items():
            if known and task not in known:
                self._refuse(
                    f"`{task}` is not among the tasks {', '.join(known)}. Correct it, or list it under "
                    f"`problem.metrics`; a loss with no metric as `{task}: {{}}`."
                )
            if isinstance(loss, Tensor):
                if loss.numel() != 1:
                    self._refuse(f"the loss of {task} has the shape {tuple(loss.shape)}. Take its mean.")
                loss = loss.squeeze() if loss.ndim else loss
                losses[task] = loss * scales[task] if task in scales else loss
            elif loss:
                self._refuse(f"the loss of {task} is {loss!r:.40}, which has no gradient. Give its tensor.")
        if not losses:
            zero = torch.zeros((), device=self._device(), requires_grad=torch.is_grad_enabled())
            return [zero.clone()] * max(1, len(self._tasks))
        some = next(iter(losses.values()))
        listed = [losses[t] if t in losses else some.new_zeros(()) for t in self._tasks or losses]
        # DDP waits for every head's gradient, and a `GradScaler` for at least one.
        if self._run.task is not None and (self._ranks > 1 or not listed[0].requires_grad):
            return [listed[0] + 0 * torch.stack(list(losses.values())).nan_to_num(0, 0, 0).sum()]
        return listed

    def _by_method(self, vector: Tensor, features: Named) -> tuple[Tensor, Tensor | None]:
        weighting = self._weighting
        if isinstance(weighting, GradientWeighting):  # its state moves only in `backward`
            if features is None and not self._assignment.at_features:
                return weighting(vector), weighting.task_weights
            return self._total_at(vector, features), weighting.task_weights
        assert self._state is not None
        if not self._state.modules or any(each.training for each in self._state.modules):
            self._calls += 1
            self._undo_doubtful_calls()
        else:
            # With gradients but in evaluation mode: only a `backward` will show that this is training.
            self._before_doubtful_calls = self._before_doubtful_calls or deepcopy(weighting.state_dict())
        vector = self._over_ranks(vector)
        if weighting.needs_second_pass:
            weighting.forget_step()  # under accumulation, a step's last batch stands for it
        total: Tensor = weighting(vector)
        if len(self._steps) % _STEPS_BETWEEN_WEIGHTS or not total.requires_grad:
            return total, None
        return total, torch.autograd.grad(total, vector, retain_graph=True, allow_unused=True)[0]

    def _total_at(self, vector: Tensor, features: Named) -> Tensor:
        assert self._at_features is not None
        try:
            return self._at_features(vector, _named(features))
        except InputError as error:
            self._refuse(str(error))

    def _over_ranks(self, vector: Tensor) -> Tensor:
        """With the values of the whole batch, so that every process gives the tasks the same weights."""
        if self._ranks == 1:
            return vector
        total = vector.detach().clone()
        distributed.all_reduce(total)
        return vector - vector.detach() + total / self._ranks

    def _undo_doubtful_calls(self) -> None:
        if self._before_doubtful_calls is not None:
            self._weighting.load_state_dict(self._before_doubtful_calls)
            self._before_doubtful_calls = None
            self._watch.note_once("weigh-in-evaluation", self._watch.weigh_place)

    def _on_backward(
        self, losses: _Values, weights: Tensor | None, second_pass: Callable[[], None] | None, _: Tensor
    ) -> None:
        assert self._state is not None
        self._steps.append((losses, weights))
        self._state.has_unapplied_gradients = True
        self._watch.trained()
        self._before_doubtful_calls, self._second_pass = None, second_pass
        # A step that a `GradScaler` skips calls no hook, and must not leave its infinities behind.
        if any(each.grad is not None for each in self._own) and all(e.grad is None for e in self._others):
            self._clear_own_gradients()

    def _clear_own_gradients(self, *_: object) -> None:
        for each in self._own:
            each.grad = None

    def _after_step(self, optimizer: Optimizer, *_: object) -> None:
        assert self._state is not None
        self._stepped.add(optimizer)
        if len(self._stepped) == len(self._state.optimizers):
            self._stepped.clear()
            self._state.has_unapplied_gradients = False
            second_pass, self._second_pass = self._second_pass, None
            if second_pass:
                second_pass()

    def _pass_again(
        self,
        losses: Callable[[], Losses],
        before: Losses,
        rng: RngState,
        autocast: tuple[str, torch.dtype, bool],
    ) -> None:
        """It draws the first pass's dropout, and leaves no trace."""
        assert self._state is not None
        with ExitStack() as stack:
            stack.enter_context(side_effects_undone(self._state.modules, self._device()))
            stack.enter_context(torch.no_grad())
            stack.enter_context(torch.autocast(*autocast, cache_enabled=False))
            rng.restore()
            after = losses()
        self._watch.trained()
        if any(
            isinstance(loss, Tensor) and loss.grad_fn and loss is before.get(t) for t, loss in after.items()
        ):
            self._refuse("the function given to `trial.weigh` returns old losses. Let it run the model too.")
        self._has_passed_again = True
        self._weighting.after_step(self._over_ranks(torch.stack(self._listed(after))))

    def _check_methods(self, is_function: bool) -> None:
        """All of the study's, so that one that cannot work is refused in the first run."""
        self._has_checked_methods = True
        self._watch.weigh_place = places.caller()
        for run in () if is_function else (self._run, *self._assignment.methods):
            if run.task is None and _needs_second_pass(run):
                self._refuse(
                    f"{run.method} works out the losses again after each step, so it needs a function that runs "
                    "the model: `trial.weigh(lambda: losses_of(batch))`. Or remove it from `methods`."
                )

    def _check_features(self, listed: list[Tensor], features: Named) -> None:
        if features is None and not self._assignment.at_features:
            return
        if _named(features) == []:
            self._refuse(f"`features` takes a tensor, or a list or dict of tensors, not {features!r:.40}.")
        runs = [each for each in (self._run, *self._assignment.methods) if each.task is None]
        for run in runs:
            if run.method in BUILT_IN and BUILT_IN[run.method].keeps_gradients:
                self._refuse(needs_parameters(run.method))
        if any(map(_combines_gradients, runs)):
            try:
                Cut(torch.stack(listed), _named(features))
            except InputError as error:
                self._refuse(str(error))

    def _device(self) -> torch.device:
        return self._state.device if self._state else torch.device("cpu")


def _named(features: Named) -> Features:
    return None if features is None else list(tensors(features))


def _as_tensor(losses: _Values) -> Tensor:
    return losses if isinstance(losses, Tensor) else torch.from_numpy(np.array(losses))


def _needs_second_pass(run: RunConfig) -> bool:
    kind = class_of(run)
    return bool(getattr(kind, "needs_second_pass", hasattr(kind, "after_step")))


def _combines_gradients(run: RunConfig) -> bool:
    return any(base is GradientWeighting or base.__name__ == "Aggregator" for base in class_of(run).__mro__)
