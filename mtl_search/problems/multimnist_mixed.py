"""Gama and Grassi's Multi-MNIST (arXiv 2505.10347): the left digit's class, and the right digit's image."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor
from torch.nn.functional import cross_entropy, mse_loss

from mtl_search.core.errors import InputError
from mtl_search.models.lenet import MixedLeNet
from mtl_search.problems import mnist_files
from mtl_search.problems.cache import Chunk, decode_once
from mtl_search.problems.cached_rows import CachedRows
from mtl_search.problems.classification import accuracy
from mtl_search.problems.multimnist import MEAN, STD, overlay
from mtl_search.training.batches import Batch
from mtl_search.training.data.ahead import Stored, as_maps
from mtl_search.training.problem import Guarantees, Problem, Task

# The width of each task's head, and its classes or pixels.
_HEADS = {"class": (50, 10), "image": (256, 28 * 28)}


@Guarantees(tested_code=True, masked_losses=True, disjoint_splits=True)
def build(*, root: str, dropout: float = 0.0, split_seed: int = 0) -> Problem:
    folder = Path(root)
    files = mnist_files.locate(folder)
    if len(files) < 4:
        raise InputError(
            f"{folder} holds only MNIST's test digits, and this problem trains on the others. "
            "Add the training files, or set `root` to an empty folder to download all of it."
        )
    data = decode_once(
        "multimnist-mixed",
        root=folder,
        options={"split_seed": split_seed},
        sources=files,
        decode=lambda: _compose(files, split_seed),
    )
    train, val, test = (_Pairs(data, np.flatnonzero(data.arrays["split"] == index)) for index in range(3))
    return Problem(
        model=lambda tasks=tuple(_HEADS): MixedLeNet({task: _HEADS[task] for task in tasks}, dropout),
        tasks={
            "class": Task(cross_entropy, maximize={"accuracy": accuracy}),
            "image": Task(mse_loss, minimize={"mse": mse_loss}),
        },
        train=train,
        val=val,
        test=test,
        batch_size=256,
        fingerprint=data.digest,
        notes=(f"Multi-MNIST: {len(train)} training, {len(val)} validation and {len(test)} test images.",),
        preprocessing={"input": "1 x 28 x 28, (pixel / 255 - mean) / std", "mean": MEAN, "std": STD},
    )


class _Pairs(CachedRows):
    def read(self, indices: Tensor, tasks: Sequence[str]) -> Stored:
        return self.gather(indices, ("input", *tasks))

    def unpack(self, stored: Stored, tasks: Sequence[str]) -> Batch:
        targets = {
            task: stored[task].long() if task == "class" else _normalised(stored[task].float())
            for task in tasks
        }
        return _normalised(as_maps(stored["input"])), targets


def _normalised(pixels: Tensor) -> Tensor:
    return pixels.sub_(255 * MEAN).div_(255 * STD)


def _compose(files: Sequence[Path], seed: int) -> tuple[int, Iterable[Chunk]]:
    (images, labels), test = mnist_files.read_digits(*files[:2]), mnist_files.read_digits(*files[2:])
    # The first 50,000 of MNIST's 60,000 digits train.
    cut = len(labels) * 5 // 6
    splits = [(images[:cut], labels[:cut]), (images[cut:], labels[cut:]), test]
    chunks = []
    for index, (left, classes) in enumerate(splits):
        right = left[np.random.RandomState([seed, index]).randint(len(left), size=len(left))]
        chunks.append(
            {
                "input": overlay(left, right)[..., None],
                "class": classes,
                "image": right.reshape(len(right), -1),
                "split": np.full(len(left), index, np.uint8),
            }
        )
    return sum(len(classes) for _, classes in splits), chunks
