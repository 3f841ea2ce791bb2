"""Problems that train in a fraction of a second each, so that whole searches can be compared on them."""

import csv
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, l1_loss, mse_loss

from mtl_search.core.run_config import RunConfig
from mtl_search.models.mlp import SharedMLP
from mtl_search.problems import digits
from mtl_search.training import Problem, Task, TensorSource

TABLES = Path(__file__).parents[3] / "shared" / "data" / "tables"


def _accuracy(logits: Tensor, labels: Tensor) -> float:
    return float((logits.argmax(1) == labels).float().mean())


CLASSES = Task(cross_entropy, maximize={"accuracy": _accuracy})
VALUES = Task(mse_loss, minimize={"abs_err": l1_loss})


class Heads(nn.Module):
    def __init__(self, trunk: nn.Module, heads: Mapping[str, nn.Module], tasks: Sequence[str]) -> None:
        super().__init__()
        self.trunk, self.heads = trunk, nn.ModuleDict({task: heads[task] for task in tasks})

    def forward(self, inputs: Tensor) -> dict[str, Tensor]:
        features = self.trunk(inputs)
        return {task: head(features) for task, head in self.heads.items()}


def _digit_images(pairs: int, held_out: int, targets: Callable[[Tensor, Any], Any]) -> dict[str, Any]:
    problem, splits = digits.build(pairs=pairs, held_out_pairs=held_out), {}
    for name in ("train", "val", "test"):
        split = getattr(problem, name)
        images = split.inputs.view(-1, 1, digits.CANVAS, digits.CANVAS)
        splits[name] = TensorSource(images, targets(images, split.targets))
    return splits


def _class_and_image(_: Tensor, given: Any) -> dict[str, Tensor]:
    return {"class": given["right"], "image": given["reconstruction"]}


def _three_heads(width: int) -> dict[str, nn.Module]:
    return {
        "left": nn.Linear(width, 10),
        "right": nn.Linear(width, 10),
        "reconstruction": nn.Linear(width, 64),
    }


def dense() -> Problem:
    """Two batch-normed convolutions: a digit's class, which pixels it has inked, and the other ink's amount."""

    def targets(images: Tensor, given: Any) -> dict[str, Tensor]:
        left = given["reconstruction"].view(-1, 1, digits.SIDE, digits.SIDE)
        rest = images[..., 1:-1, 1:-1] - nn.functional.pad(left[..., 1:, 1:], (0, 1, 0, 1))
        return {"class": given["right"], "mask": (left[:, 0] > 0.4).long(), "ink": rest}

    def model(tasks: Sequence[str]) -> nn.Module:
        trunk = nn.Sequential(
            *(nn.Conv2d(1, 8, 3, bias=False), nn.BatchNorm2d(8), nn.ReLU()),
            *(nn.Conv2d(8, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8), nn.ReLU()),
        )
        classify = nn.Sequential(nn.Flatten(), nn.Linear(512, 10))
        return Heads(trunk, {"class": classify, "mask": nn.Conv2d(8, 2, 1), "ink": nn.Conv2d(8, 1, 1)}, tasks)

    tasks = {"class": CLASSES, "mask": CLASSES, "ink": VALUES}
    return Problem(model=model, tasks=tasks, batch_size=48, **_digit_images(240, 192, targets))


def flat() -> Problem:
    """A deep, narrow convolutional network with small first weights, which stays at chance for a while."""

    def model(tasks: Sequence[str]) -> nn.Module:
        trunk = nn.Sequential(
            *(nn.Conv2d(1, 8, 4, stride=2), nn.ReLU(), nn.Flatten()),
            *(nn.Linear(128, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Dropout(0.1)),
        )
        for parameter in trunk.parameters():
            parameter.data *= 0.2
        return Heads(trunk, {"left": nn.Linear(32, 10), "image": nn.Linear(32, 64)}, tasks)

    splits = _digit_images(
        672, 384, lambda _, given: {"left": given["right"], "image": given["reconstruction"]}
    )
    return Problem(model=model, tasks={"left": CLASSES, "image": VALUES}, batch_size=96, **splits)


def sigmoid() -> Problem:
    """Two sigmoid layers, which pass so little gradient at first that both classes stay at chance."""

    def model(tasks: Sequence[str]) -> nn.Module:
        layers = (nn.Linear(digits.CANVAS**2, 48), nn.Linear(48, 48))
        trunk = nn.Sequential(nn.Flatten(), *(part for layer in layers for part in (layer, nn.Sigmoid())))
        return Heads(trunk, _three_heads(48), tasks)

    tasks = {"left": CLASSES, "right": CLASSES, "reconstruction": VALUES}
    return Problem(model=model, tasks=tasks, batch_size=64, **_digit_images(768, 384, lambda _, given: given))


class _Residual(nn.Sequential):
    def forward(self, inputs: Tensor) -> Tensor:
        return torch.relu(inputs + super().forward(inputs))


def residual() -> Problem:
    """A batch-normed residual block under SGD with momentum and a cosine schedule: a class and a dense image."""

    def model(tasks: Sequence[str]) -> nn.Module:
        trunk = nn.Sequential(
            *(nn.Conv2d(1, 8, 4, stride=2, bias=False), nn.BatchNorm2d(8), nn.ReLU()),
            _Residual(nn.Conv2d(8, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8)),
        )
        classify = nn.Sequential(nn.Flatten(), nn.Linear(128, 10))
        paint = nn.Sequential(nn.Conv2d(8, 4, 1), nn.PixelShuffle(2), nn.Flatten())
        return Heads(trunk, {"class": classify, "image": paint}, tasks)

    def cosine(optimizer: Any, run: RunConfig, steps: int) -> Any:
        return torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    splits = _digit_images(384, 384, _class_and_image)
    tasks = {"class": CLASSES, "image": VALUES}
    return Problem(
        model=model, tasks=tasks, batch_size=64, optimizer=_momentum, step_schedule=cosine, **splits
    )


def noisy() -> Problem:
    """A layer-normed MLP with a fifth of its training labels shuffled, under SGD whose rate drops tenfold twice."""

    def model(tasks: Sequence[str]) -> nn.Module:
        trunk = nn.Sequential(
            *(nn.Flatten(), nn.Linear(digits.CANVAS**2, 64), nn.LayerNorm(64), nn.GELU()),
            *(nn.Linear(64, 64), nn.LayerNorm(64), nn.GELU()),
        )
        return Heads(trunk, _three_heads(64), tasks)

    def drops(optimizer: Any, run: RunConfig, steps: int) -> Any:
        return torch.optim.lr_scheduler.MultiStepLR(optimizer, [steps // 2, 3 * steps // 4])

    splits = _digit_images(640, 384, lambda _, given: given)
    for task in ("left", "right"):
        labels = splits["train"].targets[task]
        labels[::5] = labels[::5].roll(1)
    tasks = {"left": CLASSES, "right": CLASSES, "reconstruction": VALUES}
    return Problem(
        model=model, tasks=tasks, batch_size=64, optimizer=_momentum, step_schedule=drops, **splits
    )


def pooled() -> Problem:
    """A convolution with max pooling and dropout, under Adam with a one-cycle schedule: both digits' classes."""

    def model(tasks: Sequence[str]) -> nn.Module:
        trunk = nn.Sequential(
            *(nn.Conv2d(1, 8, 3), nn.MaxPool2d(2), nn.ReLU(), nn.Flatten()),
            *(nn.Dropout(0.1), nn.Linear(128, 48), nn.ReLU()),
        )
        return Heads(trunk, {"left": nn.Linear(48, 10), "right": nn.Linear(48, 10)}, tasks)

    def one_cycle(optimizer: Any, run: RunConfig, steps: int) -> Any:
        return torch.optim.lr_scheduler.OneCycleLR(optimizer, run.lr, total_steps=steps + 1)

    tasks = {"left": CLASSES, "right": CLASSES}
    splits = _digit_images(384, 384, lambda _, given: {task: given[task] for task in tasks})
    return Problem(model=model, tasks=tasks, batch_size=64, step_schedule=one_cycle, **splits)


class _Rows(nn.GRU):
    def forward(self, images: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(images.reshape(len(images), -1, self.input_size))[1][0]


def recurrent() -> Problem:
    """A GRU that reads an image two rows at a time."""

    def model(tasks: Sequence[str]) -> nn.Module:
        trunk = _Rows(2 * digits.CANVAS, 24, batch_first=True)
        return Heads(trunk, {"class": nn.Linear(24, 10), "image": nn.Linear(24, 64)}, tasks)

    splits = _digit_images(448, 384, _class_and_image)
    return Problem(model=model, tasks={"class": CLASSES, "image": VALUES}, batch_size=64, **splits)


class _Encoder(nn.Module):
    def __init__(self, tokens: int, width: int) -> None:
        super().__init__()
        self.embed = nn.Linear(digits.CANVAS**2 // tokens, width)
        self.positions = nn.Parameter(0.5 * torch.randn(tokens, width))
        self.layer = nn.TransformerEncoderLayer(width, 2, 2 * width, dropout=0.0, batch_first=True)

    def forward(self, images: Tensor) -> Tensor:
        rows = images.reshape(len(images), len(self.positions), -1)
        features: Tensor = self.layer(self.embed(rows) + self.positions).mean(1)
        return features


def transformer() -> Problem:
    """A transformer over strips of an image, with AdamW, a warm-up of a fifth of training and a linear decay."""

    def model(tasks: Sequence[str]) -> nn.Module:
        return Heads(_Encoder(5, 16), {"class": nn.Linear(16, 10), "image": nn.Linear(16, 64)}, tasks)

    def optimizer(parameters: Any, run: RunConfig) -> torch.optim.Optimizer:
        return torch.optim.AdamW(parameters, lr=run.lr, weight_decay=run.weight_decay, fused=True)

    def step_schedule(optimizer: Any, run: RunConfig, steps: int) -> Any:
        def factor(step: int) -> float:
            return min((step + 1) / (0.2 * steps), (steps - step) / (0.8 * steps))

        return torch.optim.lr_scheduler.LambdaLR(optimizer, factor)

    splits = _digit_images(384, 256, _class_and_image)
    tasks = {"class": CLASSES, "image": VALUES}
    return Problem(
        model=model, tasks=tasks, batch_size=64, optimizer=optimizer, step_schedule=step_schedule, **splits
    )


def table(
    file: str,
    inputs: int,
    targets: Sequence[str],
    rows: int,
    hidden: Sequence[int],
    sgd: bool,
    steps: int = 4,
) -> Problem:
    """An MLP on the first `inputs` columns of `rows` random rows. All columns are standardised."""
    with (TABLES / file).open() as lines:
        names, *cells = csv.reader(lines)
    values = np.random.RandomState(0).permutation(np.array(cells, dtype=np.float32))[: 5 * rows]
    data = torch.from_numpy((values - values.mean(0)) / values.std(0))
    train, val, test = (
        TensorSource(part[:, :inputs].clone(), {task: part[:, [names.index(task)]] for task in targets})
        for part in (data[:rows], *data[rows:].chunk(2))
    )
    return Problem(
        model=lambda tasks: SharedMLP(inputs, dict.fromkeys(tasks, 1), hidden, 0.0),
        tasks=dict.fromkeys(targets, VALUES),
        train=train,
        val=val,
        test=test,
        batch_size=rows // steps,
        optimizer=_momentum if sgd else None,
    )


def _momentum(parameters: Any, run: RunConfig) -> torch.optim.Optimizer:
    return torch.optim.SGD(parameters, lr=run.lr, momentum=0.9, weight_decay=run.weight_decay)
