"""Runs the user's code on tensors that have no values, and names the line at which it stops."""

import multiprocessing
import os
import sysconfig
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from traceback import FrameSummary
from typing import TypeVar

import torch

Found = TypeVar("Found")

_SECONDS = 30.0
_OURS = str(Path(__file__).parents[1]) + os.sep
_NOT_THE_USERS = (sysconfig.get_path("stdlib") + os.sep, "<")


def in_a_fork(work: Callable[[], Found]) -> Found | None:
    """None if it raises, dies or hangs. Code that keeps a tensor would be left with one that has no values."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def report() -> None:
        torch.set_num_threads(1)  # the parent's pool of threads is not in the fork
        with suppress(Exception):
            sender.send(work())

    with suppress(Exception), warnings.catch_warnings(action="ignore"), receiver:
        child = context.Process(target=report, daemon=True)
        with sender:
            child.start()
        try:
            return receiver.recv() if receiver.poll(_SECONDS) else None
        finally:
            child.kill()
            child.join()
    return None


def line_of(stack: Sequence[FrameSummary]) -> str:
    """The user's innermost line, or else a library's."""
    frames = [frame for frame in stack if not frame.filename.startswith(_OURS)]
    own = [
        frame
        for frame in frames
        if not frame.filename.startswith(_NOT_THE_USERS) and "-packages" not in frame.filename
    ]
    outside_torch = [
        frame for frame in frames if not Path(frame.filename).is_relative_to(Path(torch.__file__).parent)
    ]
    frame = (own or outside_torch or frames[:1] or stack)[-1]
    return f"{frame.filename}:{frame.lineno}: `{frame.line}`"
