"""Digests by which a resumed search recognises a problem that gives no `fingerprint`."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mtl_search.training.loading import load_batches
from mtl_search.training.network import make_network
from mtl_search.training.problem import Problem
from mtl_search.training.seeding import CPU, reseed

_SPLITS = ("train", "val", "test")
_SAMPLES_OF_A_SPLIT = 64


def outline(problem: Problem) -> str:
    """Of the splits' sizes and the network's shapes. A change in these is certain, and is refused."""
    sizes = [problem.samples(split) for split in _SPLITS]
    parameters = make_network(problem, list(problem.tasks)).parameters()
    shapes = sorted(list(each.shape) for each in parameters if not nn.parameter.is_lazy(each))
    return hashlib.sha256(json.dumps([sizes, shapes]).encode()).hexdigest()[:16]


def sample_digest(problem: Problem) -> str:
    """Of a few samples, as all could take hours. It only warns: computed data can differ between processors."""
    digest = hashlib.sha256()
    for split in filter(problem.samples, _SPLITS):
        size = problem.samples(split)
        reseed("fingerprint")
        for index in range(0, size, max(1, size // _SAMPLES_OF_A_SPLIT)):
            batch = list(load_batches(problem, split, [torch.tensor([index])], list(problem.tasks), CPU))
            for tensor in _tensors(batch):
                digest.update(_bytes(tensor))
    return digest.hexdigest()[:16]


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        if value.numel() and not value.is_nested:
            yield value
    elif isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors(part)


def _bytes(tensor: Tensor) -> bytes:
    flat = tensor.detach().to_dense().flatten()
    return torch.empty(len(flat), dtype=flat.dtype).copy_(flat).view(torch.uint8).numpy().tobytes()
