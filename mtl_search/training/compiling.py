"""Keeps what `torch.compile` does for a run independent of the runs before it."""

import sys

import torch

_MOST_GRAPHS = 64
"""A run needs one for training, evaluation, a short last batch, and each task that has data of its own."""


def start_afresh(*, compiles: bool) -> None:
    """Dynamo keeps a few graphs for each function in a process, and then runs it uncompiled."""
    # A problem may compile its network itself. Where nothing has, the import would take seconds.
    if not compiles and "torch._dynamo" not in sys.modules:
        return
    from torch._dynamo import config as dynamo
    from torch._functorch import config as functorch

    torch.compiler.reset()
    dynamo.cache_size_limit = max(dynamo.cache_size_limit, _MOST_GRAPHS)
    # A graph that gives its buffers away cannot be passed backward once for each task.
    functorch.donated_buffer = False
