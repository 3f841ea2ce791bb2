"""One run of a PyTorch problem."""

import json
import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mtl_search import weighting
from mtl_search.core.errors import InputError
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import MetricValues, Split
from mtl_search.training.data.splits import Feed
from mtl_search.training.devices import begin_step, start_afresh
from mtl_search.training.epoch_log import Log, batch_log, epoch_means
from mtl_search.training.network.building import shared_parameters
from mtl_search.training.network.forward import Forward
from mtl_search.training.network.loss_modules import LossModules
from mtl_search.training.network.unlabelled import UnlabelledBatches
from mtl_search.training.optimisers import Optimiser, build_optimiser
from mtl_search.training.parameter_watch import ParameterWatch
from mtl_search.training.prepared import PreparedProblem
from mtl_search.training.problem import Guarantees
from mtl_search.training.seeding import reseed
from mtl_search.training.settings import Settings
from mtl_search.training.step import Step, StepResult
from mtl_search.training.tensor_files import copied_to_cpu, portable_state, read_tensors, write_tensors

MODEL_FILE = "model.pt"
LOSSES_FILE = "losses.pt"
STATE_FILE = "training.pt"
PREPROCESSING_FILE = "preprocessing.json"

# The product of two such parameters is near the end of float32.
_DIVERGED = 1e18
# Some losses and metrics, such as binary cross-entropy, raise on the outputs of a diverged network.
_RAISED_ON_DIVERGENCE = (RuntimeError, ValueError, AssertionError, IndexError)


class TorchTrainer:
    """The built-in `Trainer`.

    Each epoch seeds the global generators from the run's seed and its own index. So it does not matter what
    ran before it, and a run that is paused and continued equals one that never paused.
    """

    def __init__(
        self, run: RunConfig, prepared: PreparedProblem, settings: Settings, guarantees: Guarantees
    ) -> None:
        self._run = run
        self._settings = settings
        self._prepared = prepared
        self._problem = prepared.problem
        self._device = prepared.device
        self._tasks = self._problem.trained_tasks(run.task)
        self._scored = self._problem.scored_tasks if run.task is None else [run.task]
        self._guarantees = guarantees
        self._start()

    def _start(self) -> None:
        run, settings, prepared = self._run, self._settings, self._prepared
        problem, device, tasks = self._problem, self._device, self._tasks
        self._feed = Feed(prepared.splits, settings, run.seed, tasks, device)
        start_afresh(compiles=settings.compile)
        self._network = prepared.network(tasks, run.seed)
        self._unlabelled = UnlabelledBatches(prepared.markers)
        self._batch_log: Log = {}
        self._forward = Forward(
            problem,
            self._network,
            device,
            prepared.traits,
            compiled=settings.compile,
            unlabelled=None if self._guarantees.masked_losses else self._unlabelled,
        )
        self._loss_modules = LossModules(problem, tasks)
        # A single-task run adds up the losses that it keeps.
        self._weighting = weighting.create(run, tasks if run.task is None else [run.task]).to(device)
        if problem.shared is not None and run.task is None:
            self._weighting.share(shared_parameters(problem, self._network))
        # References stay unscaled, so that a scaled study's Δm compares with an unscaled one's.
        is_scaled = settings.loss_scales and run.task is None
        factors = [settings.loss_scales.get(task, 1.0) for task in tasks]
        scales = torch.tensor(factors, device=device) if is_scaled else None
        self._step = Step(problem, tasks, self._forward, self._weighting, scales, settings)
        self.parameter_watch = self._step.watch = (
            None if self._guarantees.tested_code else ParameterWatch([self._network])
        )
        self._loss_parameters = self._loss_modules.parameters()
        self._optimiser = self._new_optimiser()
        self._weighting_log: Log = {"weights": {}, "weighted_losses": {}}

    def train_epoch(self, epoch: int) -> dict[str, float]:
        if self._guarantees.masked_losses:
            return self._train(epoch)
        before = copied_to_cpu(self._files()) if epoch else None
        losses = self._train(epoch)
        if any(map(math.isnan, losses.values())):
            # It may be a batch with no label, which only a look at each loss can tell.
            self._start()
            if before is not None:
                self._restore(before)
            self._unlabelled.looks = True
            losses = self._train(epoch)
            self._unlabelled.looks = False
        return losses

    def _train(self, epoch: int) -> dict[str, float]:
        reseed(self._run.seed, "epoch", epoch, device=self._device)
        self._network.train()
        self._optimiser.begin_epoch(epoch)
        steps: list[StepResult] = []
        with self._loss_modules.in_use(training=True):
            try:
                for parts in self._feed.epoch(epoch):
                    begin_step()
                    steps.append(self._step.take(parts, self._optimiser))
            except _RAISED_ON_DIVERGENCE:
                if not self._has_diverged():
                    raise
                self._batch_log = batch_log(steps, self._tasks, is_first_epoch=not epoch)
                return dict.fromkeys(self._tasks, math.nan)
        self._batch_log = batch_log(steps, self._tasks, is_first_epoch=not epoch)
        self._weighting.end_epoch()
        losses, self._weighting_log = epoch_means(steps, self._tasks)
        return losses

    def _has_diverged(self) -> bool:
        losses = self._step.latest_losses
        if losses is not None and not losses.isfinite().all():
            return True
        return not all((each.abs() < _DIVERGED).all() for each in self._optimiser.parameters)

    def weighting_log(self) -> Log:
        return self._weighting_log

    def batch_log(self) -> Log:
        if unlabelled := self._unlabelled.take_shares():
            self._batch_log["unlabelled"] = unlabelled
        return self._batch_log

    def evaluate(self, split: Split) -> MetricValues:
        if split == "val" and self._problem.val is None:
            raise InputError("Problem.val is None, but this study needs a validation split. Give it one.")
        evaluator = self._prepared.evaluator
        with self._loss_modules.in_use(training=False):
            try:
                return evaluator.score(self._forward, split, self._scored, self._settings)
            except _RAISED_ON_DIVERGENCE:
                if not self._has_diverged():
                    raise
                return evaluator.all_nan(self._scored)

    def save(self, folder: Path) -> None:
        self._write(self._files(), folder)

    def save_later(self) -> Callable[[Path], None]:
        return partial(self._write, copied_to_cpu(self._files()))

    def _files(self) -> dict[str, Any]:
        state = {
            "optimiser": self._optimiser.state(),
            "weighting": portable_state(self._weighting),
            "data": self._feed.state(),
        }
        losses = {LOSSES_FILE: self._loss_modules.states} if self._loss_parameters else {}
        return {MODEL_FILE: portable_state(self._network), STATE_FILE: state, **losses}

    def _write(self, files: Mapping[str, Any], folder: Path) -> None:
        for name, content in files.items():
            write_tensors(folder / name, content)
        if self._problem.preprocessing is not None:
            text = json.dumps(dict(self._problem.preprocessing), indent=2)
            (folder / PREPROCESSING_FILE).write_text(text, encoding="utf-8")

    def load(self, folder: Path) -> None:
        losses = [LOSSES_FILE] if (folder / LOSSES_FILE).exists() else []
        self._restore({name: read_tensors(folder / name) for name in (MODEL_FILE, STATE_FILE, *losses)})

    def _restore(self, files: Mapping[str, Any]) -> None:
        self._network.load_state_dict(files[MODEL_FILE])
        self._loss_modules.restore(files.get(LOSSES_FILE))
        self._loss_parameters = self._loss_modules.parameters() if LOSSES_FILE in files else []
        state = files[STATE_FILE]
        self._weighting.load_state_dict(state["weighting"])
        if "data" in state:
            self._feed.restore(state["data"])
        self._optimiser = self._new_optimiser()  # a scheduler cannot be stepped back
        self._optimiser.restore(state["optimiser"])

    def _new_optimiser(self) -> Optimiser:
        others: list[nn.Parameter] = [*self._weighting.parameters(), *self._loss_parameters]
        steps, schedule = self._run.epochs * self._feed.steps_in_an_epoch, self._settings.schedule
        return build_optimiser(self._network, others, self._run, self._problem, schedule, steps)
