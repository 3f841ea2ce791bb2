"""A forward pass that leaves no trace."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import nn

from mtl_search.training.seeding import draws_undone


@contextmanager
def side_effects_undone(modules: Sequence[nn.Module], device: torch.device) -> Iterator[None]:
    """Put back the global generators, and buffers such as batch norm's statistics."""
    buffers = [
        (owner, name, buffer, buffer.detach().clone())
        for module in modules
        for owner in module.modules()
        for name, buffer in owner.named_buffers(recurse=False)
        # Others are constants or caches, which may be large or grow with the input.
        if name not in owner._non_persistent_buffers_set
    ]
    with draws_undone(device):
        yield
    with torch.no_grad():
        for owner, name, buffer, before in buffers:
            if buffer.shape == before.shape:
                buffer.copy_(before)
            setattr(owner, name, buffer)
