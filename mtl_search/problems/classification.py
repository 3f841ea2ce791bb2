"""Cached images with one class label for each task."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import cross_entropy

from mtl_search.problems.cached_rows import CachedRows
from mtl_search.training.batches import Batch
from mtl_search.training.data.ahead import Stored, as_maps
from mtl_search.training.problem import Task


@dataclass(frozen=True, eq=False)
class LabelledImages(CachedRows):
    """Some `rows` of the arrays "image" (bytes, channels last) and "labels", whose `columns` are tasks."""

    columns: Sequence[str]
    mean: float = 0.0
    std: float = 1.0

    def read(self, indices: Tensor, tasks: Sequence[str]) -> Stored:
        stored = self.gather(indices, ("image", "labels"))
        return {**stored, "labels": stored["labels"].T.contiguous()}

    def unpack(self, stored: Stored, tasks: Sequence[str]) -> Batch:
        images = as_maps(stored["image"])
        by_task = dict(zip(self.columns, stored["labels"].long(), strict=True))
        return images.sub_(255 * self.mean).div_(255 * self.std), {task: by_task[task] for task in tasks}


def accuracy(logits: Tensor, labels: Tensor) -> float:
    return int((logits.argmax(1) == labels).sum()) / len(labels)


def error_percent(logits: Tensor, labels: Tensor) -> float:
    return 100 * int((logits.argmax(1) != labels).sum()) / len(labels)


def classification_task() -> Task:
    return Task(cross_entropy, minimize={"error": error_percent})
