"""Overlaid pairs of scikit-learn's bundled handwritten digits (Alpaydin and Kaynak 1998)."""

import hashlib
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch.nn import functional

from mtl_search.models.mlp import SharedMLP
from mtl_search.problems.classification import accuracy
from mtl_search.training.batches import TensorSource
from mtl_search.training.problem import Guarantees, Problem, Task

SIDE = 8
SHIFT = 2
CANVAS = SIDE + SHIFT
FULL_INK = 16
OUTPUTS = {"left": 10, "right": 10, "reconstruction": SIDE * SIDE}


@Guarantees(tested_code=True, masked_losses=True, disjoint_splits=True)
def build(
    *, pairs: int = 4096, held_out_pairs: int = 2000, hidden: Sequence[int] = (128, 64), dropout: float = 0.0
) -> Problem:
    """From two overlaid digits: the class of each, and the image of the left one alone."""
    digits = load_digits()
    images, labels = digits.images.astype(np.uint8), digits.target.astype(np.int64)
    sources = split_sources(labels)
    random = np.random.RandomState(0)  # NumPy keeps this generator's stream the same in every version
    counts = {"test": held_out_pairs, "val": held_out_pairs, "train": pairs}
    chosen = {split: random.choice(sources[split], size=(2, count)) for split, count in counts.items()}
    splits = {split: _overlay(images, labels, *indices) for split, indices in chosen.items()}
    content = b"".join(each.tobytes() for each in (images, labels, *chosen.values()))
    # Accuracy and not error: Δm divides by the single-task value, and an error can be 0.
    classification = Task(functional.cross_entropy, maximize={"accuracy": accuracy})
    reconstruction = Task(functional.mse_loss, minimize={"abs_err": functional.l1_loss})
    notes = (f"{split}: {counts[split]:,} pairs from {len(each):,} digits" for split, each in sources.items())
    return Problem(
        model=lambda tasks: SharedMLP(CANVAS**2, {task: OUTPUTS[task] for task in tasks}, hidden, dropout),
        tasks={"left": classification, "right": classification, "reconstruction": reconstruction},
        train=splits["train"],
        val=splits["val"],
        test=splits["test"],
        batch_size=128,
        fingerprint=hashlib.sha256(content).hexdigest()[:16],
        notes=tuple(notes),
    )


def split_sources(labels: NDArray[np.int64]) -> dict[str, NDArray[np.int64]]:
    """Share out the digits 60/20/20 before they are paired, so that none is in two splits."""
    train, rest = train_test_split(np.arange(len(labels)), test_size=0.4, stratify=labels, random_state=0)
    val, test = train_test_split(rest, test_size=0.5, stratify=labels[rest], random_state=0)
    return {"train": train, "val": val, "test": test}


def _overlay(
    images: NDArray[np.uint8], labels: NDArray[np.int64], left: NDArray[np.int64], right: NDArray[np.int64]
) -> TensorSource:
    ink = torch.from_numpy(images).float() / FULL_INK
    top_left = functional.pad(ink[left], (0, SHIFT, 0, SHIFT))
    bottom_right = functional.pad(ink[right], (SHIFT, 0, SHIFT, 0))
    classes = torch.from_numpy(labels)
    targets = {"left": classes[left], "right": classes[right], "reconstruction": ink[left].flatten(1)}
    return TensorSource(torch.maximum(top_left, bottom_right).flatten(1), targets)
