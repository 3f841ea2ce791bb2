"""One optimiser step, on one batch or on several parts of one."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_search.training.data.items import Part
from mtl_search.training.nested import tensors
from mtl_search.training.network.building import feature_modules
from mtl_search.training.network.forward import Forward, of_task
from mtl_search.training.network.loss_modules import modules_of
from mtl_search.training.optimisers import Optimiser
from mtl_search.training.optimisers.gradients import clip_norm
from mtl_search.training.parameter_watch import ParameterWatch
from mtl_search.training.problem import Problem
from mtl_search.training.seeding import RngState, side_effects_undone
from mtl_search.training.settings import Settings
from mtl_search.weighting import GradientWeighting, Weighting
from mtl_search.weighting.gradients.features import AtFeatures, Features
from mtl_search.weighting.methods.ew import EW
from mtl_search.weighting.methods.scalarization import Scalarization

_IGNORE_INDEX = -100


class StepResult(NamedTuple):
    """A step's losses, the weights that they got if the method has any, and each task's number of samples."""

    losses: Tensor
    weights: Tensor | None
    sizes: Mapping[str, int]


class Step:
    """Several parts give the update that one batch of all their samples would give, with every method."""

    def __init__(
        self,
        problem: Problem,
        tasks: Sequence[str],
        forward: Forward,
        weighting: Weighting,
        scales: Tensor | None,
        settings: Settings,
    ) -> None:
        self._problem, self._tasks, self._forward, self._weighting = problem, tasks, forward, weighting
        self._scales, self._clip_grad_norm = scales, settings.clip_grad_norm
        self._at_features: AtFeatures | None = None
        if settings.gradients == "features" and isinstance(weighting, GradientWeighting):
            self._at_features = AtFeatures(weighting)
            self._feature_modules = feature_modules(problem, forward.network)
        self._unclipped = set(weighting.parameters())
        self._modules = [forward.network, *modules_of(problem, tasks).values()]
        self.latest_losses: Tensor | None = None
        self.watch: ParameterWatch | None = None

    def take(self, parts: Sequence[Part], optimiser: Optimiser) -> StepResult:
        """Train on the parts, without waiting for the device."""
        shares = None if len(parts) == 1 else self._shares(parts)
        replay = None
        if self._weighting.needs_second_pass:
            replay = [part.copy() for part in parts], RngState(self._forward.device)
        if self._at_features:
            result = self._backward_at_features(self._at_features, parts, shares)
        else:
            result = self._backward(parts[0]) if shares is None else self._accumulate(parts, shares)
        if self._clip_grad_norm is not None:
            clipped = (each for each in optimiser.parameters if each not in self._unclipped)
            clip_norm(clipped, self._clip_grad_norm)
        if self.watch:
            self.watch.see_step(optimiser.parameters)
        optimiser.step()
        if replay is not None:
            self._weighting.after_step(self._values(replay[0], shares, replay[1]))
        return result

    def _losses(self, part: Part) -> Tensor:
        """The vector that the weighting gets."""
        by_task = list(self._forward.losses(part, self._tasks))
        if self.watch:
            self.watch.see_losses(self._tasks, by_task)
        losses = torch.stack(by_task)
        if self._scales is not None:
            losses = losses * self._scales
        self.latest_losses = losses.detach()
        return losses

    def _backward(self, part: Part) -> StepResult:
        losses = self._losses(part)
        assert self.latest_losses is not None
        return StepResult(self.latest_losses, self._weigh(losses), part.sizes)

    def _weigh(self, losses: Tensor) -> Tensor | None:
        """Call the method and pass its total backward. Returns the weights."""
        if isinstance(self._weighting, GradientWeighting):
            self._weighting(losses).backward()
            return self._task_weights()
        # The weight that a method really gives a task is the total's derivative by its loss.
        losses.requires_grad_().retain_grad()
        self._weighting(losses).backward()
        return losses.grad

    def _task_weights(self) -> Tensor | None:
        weights = self._weighting.task_weights
        return weights.detach().clone() if isinstance(weights, Tensor) else None

    def _backward_at_features(
        self, method: AtFeatures, parts: Sequence[Part], shares: Tensor | None
    ) -> StepResult:
        each_part = []
        for at, part in enumerate(parts):
            share, is_last = None if shares is None else shares[at], at == len(parts) - 1
            again = (
                None if is_last else partial(self._again, part.copy(), share, RngState(self._forward.device))
            )
            losses, features = self._with_features(part, share)
            if again:
                method.accumulate(losses, features, again)
            else:
                method(losses, features).backward()  # type: ignore[no-untyped-call]
            each_part.append(losses.detach())
            del losses, features  # with their graph, before the next part makes its own
        return StepResult(torch.stack(each_part).sum(0), self._task_weights(), _sizes(parts))

    def _with_features(self, part: Part, share: Tensor | None) -> tuple[Tensor, Features]:
        found: list[Tensor] = []
        with ExitStack() as hooks:
            for module in self._feature_modules:
                hooks.enter_context(
                    module.register_forward_hook(lambda *call: found.extend(tensors(call[2])))
                )
            losses = self._losses(part)
        return losses if share is None else losses * share.to(
            losses
        ), found if self._feature_modules else None

    @contextmanager
    def _again(self, part: Part, share: Tensor | None, rng: RngState) -> Iterator[tuple[Tensor, Features]]:
        """A part's forward pass once more. It draws what the first drew, and leaves no trace."""
        with side_effects_undone(self._modules, self._forward.device):
            rng.restore()
            yield self._with_features(part, share)

    def _accumulate(self, parts: Sequence[Part], shares: Tensor) -> StepResult:
        sizes, weighting = _sizes(parts), self._weighting
        if isinstance(weighting, GradientWeighting) or type(weighting) in (EW, Scalarization):
            # These can take each part as it comes: they keep the gradients, or their weights are constants.
            each_part = []
            for part, share in zip(parts, shares, strict=True):
                losses = self._losses(part)
                losses = losses * share.to(losses)
                each_part.append(losses.detach())
                if isinstance(weighting, GradientWeighting) and part is not parts[-1]:
                    weighting.accumulate(losses)
                else:
                    weights = self._weigh(losses)
            return StepResult(torch.stack(each_part).sum(0), weights, sizes)
        # The weights may depend on the whole batch's losses, so those come first.
        whole = self._values([part.copy() for part in parts], shares)
        weights = self._weigh(whole)
        for part, share in zip(parts, shares, strict=True):
            losses = self._losses(part)
            if weights is not None and losses.requires_grad:
                losses.backward(weights * share.to(weights))  # type: ignore[no-untyped-call]
        return StepResult(whole.detach(), weights, sizes)

    def _values(self, parts: Sequence[Part], shares: Tensor | None, rng: RngState | None = None) -> Tensor:
        """The batch's losses, from a pass that leaves no trace. It draws what the pass with gradients draws."""
        needs_autograd = self._forward.traits.losses_need_autograd
        with side_effects_undone(self._modules, self._forward.device), torch.set_grad_enabled(needs_autograd):
            if rng is not None:
                rng.restore()
            values = torch.stack([self._losses(part).detach() for part in parts])
        return values[0] if shares is None else (values * shares.to(values)).sum(0)

    def _shares(self, parts: Sequence[Part]) -> Tensor:
        """Each part's share in each task's mean."""
        device = self._forward.device
        counts = torch.stack([self._count(part, task).to(device) for part in parts for task in self._tasks])
        counts = counts.view(len(parts), -1).to(torch.float32 if counts.is_mps else torch.float64)
        return counts / counts.sum(0).clamp(min=1)

    def _count(self, part: Part, task: str) -> Tensor:
        """What a loss is a mean over: its targets that are neither NaN nor ignored, or else the samples."""
        target = of_task(part.targets, task)
        if task not in part.sizes or not isinstance(target, Tensor):
            return torch.full((), part.sizes.get(task, 0), device=self._forward.device)
        ignored = getattr(self._problem.tasks[task].loss, "ignore_index", _IGNORE_INDEX)
        if target.dtype == torch.int64 and isinstance(ignored, int):
            return (target != ignored).sum()
        return (~target.isnan()).sum()


def _sizes(parts: Sequence[Part]) -> Mapping[str, int]:
    return sum((Counter(part.sizes) for part in parts), Counter[str]())
