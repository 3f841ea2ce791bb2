"""One run, as the user's training code sees it."""

import os
import random
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from mtl_search.core.trial_messages import Assignment, Link
from mtl_search.training.devices import selected
from mtl_search.trial.loop import Loop
from mtl_search.trial.weigher import Losses, Named

Scores = TypeVar("Scores")

# By the package that a trainer's class comes from.
_FRAMEWORKS = {"lightning": "lightning", "pytorch_lightning": "lightning", "transformers": "transformers"}


class Trial:
    """Hands your training code its settings and its weighting, and takes its scores.

    It is the argument of a `problem.function`, and what `get_trial` returns. The generators of torch, NumPy and
    `random` have been seeded with `seed`.
    """

    def __init__(self, assignment: Assignment, link: Link | None, *, sets_epochs: bool = True) -> None:
        run, device = assignment.run, assignment.device
        if device.startswith("cuda") and "LOCAL_RANK" in os.environ:
            device = f"cuda:{os.environ['LOCAL_RANK']}"
        self.run = run
        """The whole `RunConfig`."""
        self.seed = run.seed
        self.max_epochs = run.epochs
        """The full length, also for a run that the search will stop early."""
        self.device = device
        """Text such as `cpu` or `cuda:0`."""
        self.tasks = list(assignment.metrics if run.task is None else [run.task])
        """Those that this run trains: in a single-task run, only one. You may still give all losses and metrics."""
        self.options: dict[str, Any] = deepcopy({**assignment.options, **run.options})
        """The study's `problem.options`, with this run's values from `search.lines`."""
        self.in_search = link is not None
        self._sets_epochs = sets_epochs
        self._loop = Loop(assignment, link, selected(device))
        random.seed(run.seed)
        np.random.seed(run.seed)
        torch.manual_seed(run.seed)

    @property
    def lr(self) -> float:
        """Parameter groups may scale it."""
        self._loop.watch.was_read.add("lr")
        return self.run.lr

    @property
    def weight_decay(self) -> float:
        self._loop.watch.was_read.add("weight_decay")
        return self.run.weight_decay

    def epochs(self, *state: object) -> Iterator[int]:
        """The epochs still to train, from 0. Leaving the loop ends the run, as early stopping does.

        Hand it the model first, and then all else that changes from epoch to epoch: whatever has a `state_dict`, a
        random generator, or a dict or list of your own. It saves and restores these, the global generators, each
        module's mode, which parameters are frozen, and gradients that no step has used yet.
        """
        return self._loop.epochs(state)

    def weigh(self, losses: Losses | Callable[[], Losses], features: Named = None) -> Tensor:
        """The scalar to call `backward` on, from each task's loss. Leave out a task that the batch lacks.

        FAMO needs a function that works the losses out. During evaluation it gives their plain sum.
        With `features`, the tensors that the heads take from the trunk, a gradient method works at those.
        """
        total: Tensor = self._loop.weigher.weigh(losses, features)
        return total

    def report(self, metrics: Mapping[str, Any]) -> None:
        """This epoch's validation metrics, as `{task: {metric: value}}` or with names such as `val/task/metric`.

        Names that fit nothing in the study are passed over, and so are those with the word `train` or `test`.
        """
        self._loop.report(metrics)

    def test(self, score: Callable[[], Scores]) -> Scores | None:
        """Where the run is scored on test, put the best epoch's weights back and return `score()`.

        Call it after the loop. `score` has to run the model, and give metrics as `report` takes them. In other runs
        it returns None. Outside a search it scores the weights as they are.
        """
        return self._loop.test(score)

    def fit(self, trainer: Any, *args: Any, **kwargs: Any) -> Any:
        """In place of Lightning's `trainer.fit(...)` or Hugging Face's `trainer.train()`."""
        packages = (kind.__module__.partition(".")[0] for kind in type(trainer).__mro__)
        if (package := next((each for each in packages if each in _FRAMEWORKS), None)) is None:
            self._loop.refuse(
                f"`trial.fit` takes a Trainer of Lightning or Hugging Face, not {type(trainer).__name__}. "
                "For any other, loop over `trial.epochs(...)`."
            )
        if not self.in_search and not self._sets_epochs:
            return (trainer.train if package == "transformers" else trainer.fit)(*args, **kwargs)
        adapter = import_module(f"mtl_search.trial.{_FRAMEWORKS[package]}")
        return adapter.fit(self._loop, trainer, *args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        """A model that holds its trial can still be copied and saved."""
        return import_module("mtl_search.trial.current").get_trial, ()
