"""From a split, of either kind, to batches on the device."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from mtl_search.core.errors import InputError
from mtl_search.training.batches import Batch, BatchSource
from mtl_search.training.problem import Problem


def shuffled_batches(samples: int, batch_size: int) -> Sequence[Tensor]:
    """An epoch's indices, from torch's global generator."""
    batches: Sequence[Tensor] = torch.randperm(samples).split(batch_size)  # type: ignore[no-untyped-call]
    # Batch norm cannot train on one sample. Another one is left out in each epoch.
    lone_sample = len(batches) > 1 and samples % batch_size == 1
    return batches[:-1] if lone_sample else batches


def ordered_batches(samples: int, batch_size: int) -> Sequence[Tensor]:
    return torch.split(torch.arange(samples), batch_size)


def load_batches(
    problem: Problem, split: str, batches: Sequence[Tensor], tasks: Sequence[str], device: torch.device
) -> Iterator[Batch]:
    """The split's samples at each batch of indices."""
    data = getattr(problem, split)
    if isinstance(data, BatchSource):
        for indices in batches:
            yield data.fetch(indices, tasks, device)
        return
    # New workers each time: they take their seeds from the global generator, which makes resuming exact.
    loader = DataLoader(
        data,
        batch_sampler=[indices.tolist() for indices in batches],
        collate_fn=problem.collate,
        num_workers=problem.loader_workers if len(batches) > 1 else 0,
        pin_memory=device.type == "cuda",
    )
    for batch in loader:
        inputs, targets = _unpack(batch, split, tasks)
        yield to_device(inputs, device), {task: to_device(targets[task], device) for task in tasks}


def _unpack(batch: Any, split: str, tasks: Sequence[str]) -> tuple[Any, Mapping[str, Any]]:
    if not (isinstance(batch, Sequence) and len(batch) == 2 and isinstance(batch[1], Mapping)):
        found = type(batch).__name__
        if isinstance(batch, Sequence):
            found = "(" + ", ".join(type(part).__name__ for part in batch) + ")"
        raise InputError(
            f"Problem.{split}: each item must be (inputs, {{task: target}}), but a batch of them is {found}. "
            "Return a pair whose second part is a dict of the targets."
        )
    if missing := [task for task in tasks if task not in batch[1]]:
        raise InputError(
            f"Problem.{split}: an item has no target for {missing}, only for {list(batch[1])}. "
            "Use the names of Problem.tasks."
        )
    return batch[0], batch[1]


def to_device(value: Any, device: torch.device) -> Any:
    """Move a tensor, or those in nested dicts, lists and tuples."""
    if isinstance(value, Tensor):
        return value.to(device, non_blocking=device.type != "cpu")
    if hasattr(value, "to"):
        return value.to(device)
    if isinstance(value, Mapping):
        return {key: to_device(part, device) for key, part in value.items()}
    if isinstance(value, list | tuple):
        parts = [to_device(part, device) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    return value
