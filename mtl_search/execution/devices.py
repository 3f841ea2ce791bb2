"""Places workers on CPU cores or GPUs, without importing torch."""

import ctypes
import math
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path

from mtl_search.core.errors import InputError

_CUDA_DRIVER = "libcuda.so.1"
# In a process of its own: initialising CUDA here would break a later fork in the caller's program.
_COUNT_CARDS = (
    f"import ctypes; cuda = ctypes.CDLL({_CUDA_DRIVER!r}); count = ctypes.c_int(0); "
    "cuda.cuInit(0) or cuda.cuDeviceGetCount(ctypes.byref(count)); print(count.value)"
)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# By default glibc hands each step's activations back to the kernel, and faulting them in again can take a sixth
# of a CPU step.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(256 << 20)}


@dataclass(frozen=True)
class Placement:
    """Where one worker runs. `card` is its CUDA_VISIBLE_DEVICES, so that it sees that card alone, as cuda:0."""

    label: str
    card: str | None
    threads: int

    @property
    def device(self) -> str:
        return "cpu" if self.card is None else "cuda:0"

    def environment(self) -> dict[str, str]:
        threads = dict.fromkeys(_THREAD_VARIABLES, str(self.threads))
        return {"CUDA_VISIBLE_DEVICES": self.card or "", **threads, **_KEEP_FREED_MEMORY}


def place_workers(
    devices: str | Sequence[str] | None, workers: int | None, threads: int | None
) -> list[Placement]:
    """By default one worker for each GPU, or else for each core."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers: expected at least 1, found {workers}")
    cards = _chosen_cards(devices)
    count = workers or len(cards) or usable_cores()
    if not cards:
        # Never cores // workers: the thread count changes the order of sums, and with it the results.
        return [Placement("cpu", None, threads or 1)] * count
    share = threads or max(1, usable_cores() // count)
    return [Placement(label, card, share) for label, card in islice(cycle(cards), count)]


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return cores


def visible_cards() -> list[str]:
    """The index or UUID of each GPU that this process may use, in CUDA's order."""
    try:
        ctypes.CDLL(_CUDA_DRIVER)
    except OSError:
        return []
    # CUDA's driver applies CUDA_VISIBLE_DEVICES itself, up to the first entry that is not valid.
    counted = subprocess.run([sys.executable, "-I", "-c", _COUNT_CARDS], capture_output=True, text=True)
    count = int(counted.stdout or 0)
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return (
        [str(i) for i in range(count)] if listed is None else [e.strip() for e in listed.split(",")][:count]
    )


def _chosen_cards(devices: str | Sequence[str] | None) -> list[tuple[str, str]]:
    written = devices.split(",") if isinstance(devices, str) else devices or []
    names = [name.strip().lower() for name in written]
    if names and set(names) == {"cpu"}:
        return []
    for name in names:
        if not re.fullmatch(r"cuda(:\d+)?", name):
            raise InputError(
                f"--devices: expected `cpu`, `cuda` or a list like `cuda:0,cuda:1`, found {name!r}"
            )
    visible = {f"cuda:{index}": card for index, card in enumerate(visible_cards())}
    if names and not visible:
        raise InputError(
            "--devices: no CUDA device is visible. Check the NVIDIA driver and CUDA_VISIBLE_DEVICES, "
            "or use --devices cpu."
        )
    if not names or "cuda" in names:
        return list(visible.items())
    for name in names:
        if name not in visible:
            raise InputError(f"--devices: there is no {name}. The visible devices are {', '.join(visible)}.")
    return [(name, visible[name]) for name in names]
