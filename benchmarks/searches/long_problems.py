"""Problems of up to 1,300 steps, as short runs may favour methods that normalise gradients."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.searches.problems import CLASSES, TABLES, VALUES, Heads
from mtl_search.models.mlp import SharedMLP
from mtl_search.problems.mnist_files import read_digits
from mtl_search.problems.table import build
from mtl_search.spec.problems.table import TableSpec
from mtl_search.training import Problem, TensorSource

_SIDE = 14


def _mnist(split: Callable[[Tensor, Tensor], TensorSource], train: int) -> dict[str, TensorSource]:
    """MNIST's 10,000 test digits at half their size, shared out anew."""
    folder = TABLES.parent / "mnist"
    images, labels = read_digits(folder / "t10k-images-idx3-ubyte.gz", folder / "t10k-labels-idx1-ubyte.gz")
    ink = nn.functional.avg_pool2d(torch.tensor(images).float().view(-1, 1, 28, 28) / 255, 2)
    order = torch.randperm(len(ink), generator=torch.Generator().manual_seed(0))
    parts = {"train": order[:train], "val": order[-4000:-2000], "test": order[-2000:]}
    return {name: split(ink[rows], torch.tensor(labels).long()[rows]) for name, rows in parts.items()}


def overlaid() -> Problem:
    """An MLP on two overlaid MNIST digits: the class of one, and the image of the other."""

    def split(ink: Tensor, labels: Tensor) -> TensorSource:
        other = ink.roll(1, 0)
        both = torch.maximum(nn.functional.pad(ink, (0, 3, 0, 3)), nn.functional.pad(other, (3, 0, 3, 0)))
        return TensorSource(both.flatten(1), {"class": labels, "image": other.flatten(1)})

    def model(tasks: Sequence[str]) -> nn.Module:
        widths = {"class": 10, "image": _SIDE**2}
        return SharedMLP((_SIDE + 3) ** 2, {task: widths[task] for task in tasks}, (64, 48), 0.0)

    tasks = {"class": CLASSES, "image": VALUES}
    return Problem(model=model, tasks=tasks, batch_size=64, **_mnist(split, 4096))


def halves() -> Problem:
    """A convolution on the top half of an MNIST digit: its class, its bottom half, and how much ink that has."""

    def split(ink: Tensor, labels: Tensor) -> TensorSource:
        top, bottom = ink[:, :, : _SIDE // 2], ink[:, 0, _SIDE // 2 :].flatten(1)
        return TensorSource(top, {"class": labels, "bottom": bottom, "ink": bottom.sum(1, keepdim=True)})

    def model(tasks: Sequence[str]) -> nn.Module:
        trunk = nn.Sequential(nn.Conv2d(1, 8, 3, 2), nn.ReLU(), nn.Flatten(), nn.Linear(144, 48), nn.ReLU())
        widths = {"class": 10, "bottom": _SIDE**2 // 2, "ink": 1}
        return Heads(trunk, {task: nn.Linear(48, width) for task, width in widths.items()}, tasks)

    tasks = {"class": CLASSES, "bottom": VALUES, "ink": VALUES}
    return Problem(model=model, tasks=tasks, batch_size=64, **_mnist(split, 2048))


def shifted() -> Problem:
    """An MLP on a noisy MNIST digit that was rolled sideways: its class, the clean digit, and how far it moved."""

    def split(ink: Tensor, labels: Tensor) -> TensorSource:
        chance = torch.Generator().manual_seed(len(ink))
        shifts = torch.randint(-2, 3, (len(ink),), generator=chance)
        moved = torch.stack([each.roll(int(shift), -1) for each, shift in zip(ink, shifts, strict=True)])
        noisy = moved + 0.1 * torch.randn(moved.shape, generator=chance)
        return TensorSource(
            noisy, {"class": labels, "clean": ink.flatten(1), "shift": shifts[:, None].float()}
        )

    def model(tasks: Sequence[str]) -> nn.Module:
        widths = {"class": 10, "clean": _SIDE**2, "shift": 1}
        return SharedMLP(_SIDE**2, {task: widths[task] for task in tasks}, (48, 48), 0.0)

    tasks = {"class": CLASSES, "clean": VALUES, "shift": VALUES}
    return Problem(model=model, tasks=tasks, batch_size=64, **_mnist(split, 1024))


def public_table(file: str, **fields: Any) -> Problem:
    """As `kind: table` reads and models it."""
    table = TableSpec.model_validate({"kind": "table", "path": file, **fields})
    return build(**table.source(TABLES.parent / "public-tables").options)
