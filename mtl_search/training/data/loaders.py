"""torch's `DataLoader`, with workers that start alike on every system."""

import multiprocessing
from typing import Any

import torch
from torch.utils.data import DataLoader


def data_loader(data: Any, *, workers: int, **options: Any) -> DataLoader[Any]:
    """Its workers are forks. Any other start, as is macOS's default, cannot take a lambda or a local class."""
    # No system with CUDA spawns by default. So the user has asked for it, as a data set that uses the card must.
    must_spawn = multiprocessing.get_start_method(allow_none=True) == "spawn" and torch.cuda.is_available()
    context = "fork" if workers and not must_spawn else None
    return DataLoader(data, num_workers=workers, multiprocessing_context=context, **options)
