"""Seeding by name, so that no generator's state has to be saved."""

import hashlib
import random

import numpy as np
import torch

CPU = torch.device("cpu")


def reseed(*name: object, device: torch.device = CPU) -> None:
    """Seed the global generators of torch, NumPy and `random` from a name such as (seed, "epoch", 3)."""
    digest = hashlib.sha256("/".join(map(str, name)).encode()).digest()
    # NumPy and `random` are the same generator, so each library gets a seed of its own.
    for_torch, for_numpy, for_python = (int.from_bytes(digest[at : at + 4], "little") for at in (0, 4, 8))
    if device.type == "cpu":
        torch.default_generator.manual_seed(for_torch)  # `torch.manual_seed` records a stack trace each time
    else:
        torch.manual_seed(for_torch)
    np.random.seed(for_numpy)
    random.seed(for_python)
