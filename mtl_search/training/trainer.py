"""One run of a PyTorch problem."""

import json
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from mtl_search import weighting
from mtl_search.core.errors import InputError
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import MetricValues, Split
from mtl_search.training.batches import Batch
from mtl_search.training.loading import load_batches, ordered_batches, shuffled_batches
from mtl_search.training.network import forward_pass
from mtl_search.training.optimisers import Optimiser, build_optimiser
from mtl_search.training.prepared import PreparedProblem
from mtl_search.training.seeding import reseed
from mtl_search.training.settings import Settings
from mtl_search.training.tensor_files import portable_state, read_tensors, write_tensors

MODEL_FILE = "model.pt"
STATE_FILE = "training.pt"
PREPROCESSING_FILE = "preprocessing.json"


class TorchTrainer:
    """The built-in `Trainer`.

    Each epoch seeds the global generators from the run's seed and its own index. So it does not matter what
    ran before it, and a run that is paused and continued equals one that never paused.
    """

    def __init__(self, run: RunConfig, prepared: PreparedProblem, settings: Settings) -> None:
        self._run = run
        self._settings = settings
        self._problem = prepared.problem
        self._device = device = prepared.device
        self._tasks = list(self._problem.tasks) if run.task is None else [run.task]
        self._losses = [(task, self._problem.tasks[task].loss) for task in self._tasks]
        self._scorers = {task: prepared.scorers[task] for task in self._tasks}
        scales = [settings.loss_scales.get(task, 1.0) for task in self._tasks]
        # References stay unscaled, so that a scaled study's Δm compares with an unscaled one's.
        is_scaled = settings.loss_scales and run.task is None
        self._scales = torch.tensor(scales, device=device) if is_scaled else None
        self._network = prepared.network(self._tasks, run.seed)
        self._forward = forward_pass(
            self._network, device, mixed_precision=settings.mixed_precision, compiled=settings.compile
        )
        self._weighting = weighting.create(run, self._tasks).to(device)
        parameters = (*self._network.parameters(), *self._weighting.parameters())
        self._parameters = [each for each in parameters if each.requires_grad]
        self._optimiser = self._new_optimiser()
        self._log: dict[str, dict[str, float]] = {"weights": {}, "weighted_losses": {}}

    def train_epoch(self, epoch: int) -> dict[str, float]:
        problem = self._problem
        reseed(self._run.seed, "epoch", epoch, device=self._device)
        self._network.train()
        self._optimiser.begin_epoch(epoch)
        batches = shuffled_batches(problem.samples("train"), self._settings.batch_size)
        batches = batches[: self._settings.most_batches]
        try:
            steps = [
                self._step(batch if problem.augment is None else problem.augment(batch))
                for batch in load_batches(problem, "train", batches, self._tasks, self._device)
            ]
        except (RuntimeError, ValueError):
            # Some losses, such as binary cross-entropy, raise on the outputs of a diverged network.
            if all(each.isfinite().all() for each in self._parameters):
                raise
            return dict.fromkeys(self._tasks, math.nan)
        self._weighting.end_epoch()
        return self._summarise(steps, batches)

    def _step(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Train on a batch, without waiting for the device. Returns the losses and their weights."""
        inputs, targets = batch
        outputs = self._forward(inputs)
        losses = torch.stack([loss(outputs[task], targets[task]) for task, loss in self._losses])
        if self._scales is not None:
            losses = losses * self._scales
        # The weight that a method really gives a task is the total's derivative by its loss.
        losses.requires_grad_().retain_grad()
        self._weighting(losses).backward()
        self._optimiser.step()
        assert losses.grad is not None
        return losses.detach(), losses.grad

    def _summarise(
        self, steps: Sequence[tuple[Tensor, Tensor]], batches: Sequence[Tensor]
    ) -> dict[str, float]:
        """Means over the samples, leaving out a task's batches that had no target."""
        losses, weights = (torch.stack(column).cpu().double() for column in zip(*steps, strict=True))
        sizes = torch.tensor([indices.numel() for indices in batches]).unsqueeze(1) * (losses != 0)

        def mean(values: Tensor) -> dict[str, float]:
            means = (values * sizes).sum(0) / sizes.sum(0).clamp(min=1)
            return dict(zip(self._tasks, means.tolist(), strict=True))

        self._log = {"weights": mean(weights), "weighted_losses": mean(weights * losses)}
        return mean(losses)

    def weighting_log(self) -> dict[str, dict[str, float]]:
        return self._log

    @torch.no_grad()
    def evaluate(self, split: Split) -> MetricValues:
        if split == "val" and self._problem.val is None:
            raise InputError("Problem.val is None, but this study needs a validation split. Give it one.")
        reseed("evaluation", split, device=self._device)
        self._network.eval()
        batches = ordered_batches(self._problem.samples(split), self._evaluation_batch_size())
        batches = batches[: self._settings.most_batches]
        for scorer in self._scorers.values():
            scorer.reset()
        for inputs, targets in load_batches(self._problem, split, batches, self._tasks, self._device):
            outputs = self._forward(inputs)
            for task, scorer in self._scorers.items():
                scorer.update(outputs[task], targets[task])
        return {task: scorer.compute() for task, scorer in self._scorers.items()}

    def _evaluation_batch_size(self) -> int:
        """Larger batches save overhead, but only the training size is known to fit a GPU."""
        size = self._settings.batch_size
        return max(size, min(4 * size, 512)) if self._device.type == "cpu" else size

    def save(self, folder: Path) -> None:
        write_tensors(folder / MODEL_FILE, portable_state(self._network))
        state = {"optimiser": self._optimiser.state(), "weighting": portable_state(self._weighting)}
        write_tensors(folder / STATE_FILE, state)
        if self._problem.preprocessing is not None:
            text = json.dumps(dict(self._problem.preprocessing), indent=2)
            (folder / PREPROCESSING_FILE).write_text(text, encoding="utf-8")

    def load(self, folder: Path) -> None:
        self._network.load_state_dict(read_tensors(folder / MODEL_FILE))
        state = read_tensors(folder / STATE_FILE)
        self._weighting.load_state_dict(state["weighting"])
        self._optimiser = self._new_optimiser()  # a scheduler cannot be stepped back
        self._optimiser.restore(state["optimiser"])

    def _new_optimiser(self) -> Optimiser:
        return build_optimiser(self._parameters, self._run, self._problem, self._settings.schedule)
