"""MultiMNIST (Sener and Koltun 2018): classify both of two overlaid digits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from mtl_search.models.lenet import LeNet
from mtl_search.problems import mnist_files
from mtl_search.problems.cache import Array, Chunk, decode_once
from mtl_search.problems.classification import LabelledImages, classification_task
from mtl_search.problems.splits import hold_out
from mtl_search.training.problem import SPLITS, Guarantees, Problem

TASKS = ("left", "right")
MEAN, STD = 0.1307, 0.3081
_TEST_FRACTION = 0.2
_CHUNK = 4096


@Guarantees(tested_code=True, masked_losses=True, disjoint_splits=True)
def build(
    *,
    root: str,
    val_fraction: float = 0.2,
    split_seed: int = 0,
    train_size: int | None = None,
    val_size: int | None = None,
    test_size: int | None = None,
) -> Problem:
    folder = Path(root)
    files = mnist_files.locate(folder)
    sizes = {"train": train_size, "val": val_size, "test": test_size}
    data = decode_once(
        "multimnist",
        root=folder,
        options={"val_fraction": val_fraction, "split_seed": split_seed, **sizes},
        sources=files,
        decode=lambda: _compose(files, val_fraction, split_seed, sizes),
    )
    train, val, test = (
        LabelledImages(data, np.flatnonzero(data.arrays["split"] == index), TASKS, MEAN, STD)
        for index in range(len(SPLITS))
    )
    notes = [f"MultiMNIST: {len(train)} training, {len(val)} validation and {len(test)} test images."]
    if len(files) == 2:
        notes.append(f"{folder} holds only MNIST's test digits, so all three splits are cut from those.")

    return Problem(
        model=lambda tasks=TASKS: LeNet(dict.fromkeys(tasks, 10)),
        tasks={task: classification_task() for task in TASKS},
        train=train,
        val=val if len(val) else None,
        test=test,
        batch_size=256,
        fingerprint=data.digest,
        notes=tuple(notes),
        preprocessing={"input": "1 x 28 x 28, (pixel / 255 - mean) / std", "mean": MEAN, "std": STD},
    )


def overlay(left: Array, right: Array) -> Array:
    """Digits at (0, 0) and (6, 6) of a 36 x 36 canvas, shrunk to 28 x 28 by taking the nearest pixel."""
    canvas = np.zeros((len(left), 36, 36), np.uint8)
    canvas[:, :28, :28] = left
    np.maximum(canvas[:, 6:34, 6:34], right, out=canvas[:, 6:34, 6:34])
    nearest = (2 * np.arange(28) + 1) * 36 // 56
    return canvas[:, nearest][:, :, nearest]


def _compose(
    files: Sequence[Path], val_fraction: float, seed: int, sizes: Mapping[str, int | None]
) -> tuple[int, Iterable[Chunk]]:
    parts = [mnist_files.read_digits(*files[first : first + 2]) for first in range(0, len(files), 2)]
    images, labels = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    rest: Array = np.arange(len(labels))
    test: Array | None
    if len(parts) == 2:
        rest, test = np.split(rest, [len(parts[0][1])])
    else:
        rest, test = hold_out(rest, _TEST_FRACTION, 0, files[0])
    # Digits are split before they are paired, so none is seen in two splits.
    pools = (*hold_out(rest, val_fraction, seed, files[0]), test)
    pairs = {
        index: _pair(digits, sizes[split] or len(digits), np.random.RandomState([seed, index]))
        for index, (split, digits) in enumerate(zip(SPLITS, pools, strict=True))
        if digits is not None
    }

    def chunks() -> Iterator[Chunk]:
        for index, digits in pairs.items():
            for some in np.split(digits, range(_CHUNK, len(digits), _CHUNK)):
                yield {
                    "image": overlay(images[some[:, 0]], images[some[:, 1]])[..., None],
                    "labels": labels[some],
                    "split": np.full(len(some), index, np.uint8),
                }

    return sum(map(len, pairs.values())), chunks()


def _pair(digits: Array, count: int, random: np.random.RandomState) -> Array:
    """Each digit in turn on the left, with a partner drawn from the same digits."""
    return np.stack([np.resize(random.permutation(digits), count), random.choice(digits, count)], axis=1)
