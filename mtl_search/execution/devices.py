"""Places workers on CPU cores or GPUs, without importing torch."""

import math
import os
import platform
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from pathlib import Path

from mtl_search.core.errors import NO_BFLOAT16, InputError, UnsuitableDevice
from mtl_search.execution.cards import DriverFault, amd_cards, job_has_gpus, listing_variable, visible_cards
from mtl_search.execution.probe import kernel_fault

DEVICES_PER_RUN = "MTL_SEARCH_DEVICES_PER_RUN"

_MPS = "mps"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# By default glibc hands each step's activations back to the kernel, and faulting them in again can take a sixth
# of a CPU step.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(256 << 20)}


@dataclass(frozen=True)
class Placement:
    """Where one worker runs. `card` is its CUDA_VISIBLE_DEVICES, so that it sees its own alone, from cuda:0.

    It is None on the CPU, and "mps" on Apple's GPU. `threads` are for each of a run's `processes`.
    """

    label: str
    card: str | None
    threads: int
    processes: int = 1
    hash_seed: str | None = None

    @property
    def device(self) -> str:
        return {None: "cpu", _MPS: _MPS}.get(self.card, "cuda:0")

    def environment(self) -> dict[str, str]:
        cards = self.card if self.card and self.card != _MPS else ""
        # ROCm reads an empty variable as one that is not set.
        visible = {"CUDA_VISIBLE_DEVICES": cards, "HIP_VISIBLE_DEVICES": cards or "-1"}
        threads = dict.fromkeys(_THREAD_VARIABLES, str(self.threads))
        seed = {} if self.hash_seed is None else {"PYTHONHASHSEED": self.hash_seed}
        return {**visible, **threads, **seed, DEVICES_PER_RUN: str(self.processes), **_KEEP_FREED_MEMORY}


def place_workers(
    devices: str | Sequence[str] | None,
    workers: int | None,
    threads: int | None,
    *,
    per_run: int = 1,
    asks_torch: bool = False,
    mixed_precision: bool = False,
    warn: Callable[[str], None] = lambda _: None,
) -> list[Placement]:
    """By default one worker for each `per_run` GPUs that work, or else cores."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers: expected at least 1, found {workers}")
    test = partial(card_fault, mixed_precision=mixed_precision) if asks_torch else lambda _: None
    groups = _grouped(_working_cards(_names(devices), test, warn), per_run, warn)
    count = workers or len(groups) or max(1, usable_cores() // per_run)
    if not groups:
        # Never cores // workers: the thread count changes the order of sums, and with it the results.
        return [Placement("cpu", None, threads or 1, per_run)] * count
    share = threads or max(1, usable_cores() // (count * per_run))
    return [Placement(label, card, share, per_run) for label, card in islice(cycle(groups), count)]


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return cores


def card_fault(card: str, *, mixed_precision: bool) -> str | None:
    """Why torch cannot use a card. It is tested in the environment that a worker there would have."""
    alone = Placement(card, card, threads=1)
    return kernel_fault(
        alone.device, alone.environment(), is_amd=bool(amd_cards()), mixed_precision=mixed_precision
    )


def refuse_the_cpu(faults: str, *, was_given_gpus: bool) -> None:
    """Where no card is left: raises if the CPU is not to take their place."""
    if was_given_gpus:
        raise UnsuitableDevice(
            f"{faults}\nThis job was given GPUs, so it does not fall back to the CPU. "
            "Without Dask, --devices cpu trains there."
        )
    # The cards work, and a change of the study is all that they need.
    if NO_BFLOAT16.partition("{")[0] in faults:
        raise UnsuitableDevice(faults)


def _names(devices: str | Sequence[str] | None) -> list[str]:
    written = devices.split(",") if isinstance(devices, str) else devices or []
    names = [name.strip().lower() for name in written]
    if set(names) not in ({"cpu"}, {_MPS}):
        for name in names:
            if not re.fullmatch(r"cuda(:\d+)?", name):
                raise InputError(
                    f"--devices: expected `cpu`, `cuda`, `mps` or a list like `cuda:0,cuda:1`, found {name!r}"
                )
    return names


def _working_cards(
    names: list[str], test: Callable[[str], str | None], warn: Callable[[str], None]
) -> list[tuple[str, str]]:
    """The label and the id of each card to use. `test` gives a card's fault."""
    try:
        cards = _named_cards(names, warn)
    except DriverFault as fault:
        cards, faults = [], {"the GPU": str(fault)}
    else:
        asked = dict(cards)
        with ThreadPoolExecutor() as pool:
            answers = zip(asked, pool.map(test, asked.values()), strict=True)
            faults = {label: fault for label, fault in answers if fault}
        if not names and not cards and (listing_variable() or job_has_gpus()):
            listed = listing_variable() or "the job's allocation"
            faults = {"the GPU": f"none of those in {listed} is found. Check the NVIDIA or ROCm driver."}
    if not faults:
        return cards
    working = [(label, card) for label, card in cards if label not in faults]
    why = "\n".join(
        f"{', '.join(label for label in faults if faults[label] == fault)} cannot be used: {fault}"
        for fault in dict.fromkeys(faults.values())
    )
    if names and not (working and "cuda" in names):
        raise InputError(f"--devices: {why} Or use --devices cpu.")
    if not working:
        refuse_the_cpu(why, was_given_gpus=job_has_gpus())
    where = ", ".join(label for label, _ in working) or "the CPU; --devices cpu skips this check"
    warn(f"{why}\nTraining on {where}.")
    return working


def _named_cards(names: list[str], warn: Callable[[str], None]) -> list[tuple[str, str]]:
    is_apple = (platform.system(), platform.machine()) == ("Darwin", "arm64")
    if "cpu" in names:
        return []
    if _MPS in names:
        if not is_apple:
            raise InputError("--devices: `mps` needs a Mac with Apple silicon. Use `cuda` or `cpu`.")
        return [(_MPS, _MPS)]
    if is_apple and not names:
        warn("Training on the CPU. For a large network, --devices mps uses this Mac's GPU.")
    visible = {f"cuda:{index}": card for index, card in enumerate(visible_cards())}
    if names and not visible:
        raise InputError(
            "--devices: no CUDA device is visible. Check the NVIDIA or ROCm driver and CUDA_VISIBLE_DEVICES, "
            "or use --devices cpu."
        )
    if not names or "cuda" in names:
        return list(visible.items())
    for name in names:
        if name not in visible:
            raise InputError(f"--devices: there is no {name}. The visible devices are {', '.join(visible)}.")
    return [(name, visible[name]) for name in names]


def _grouped(
    cards: list[tuple[str, str]], per_run: int, warn: Callable[[str], None]
) -> list[tuple[str, str]]:
    if per_run == 1 or not cards:
        return cards
    labels, ids = zip(*dict(cards).items(), strict=True)
    if len(ids) < per_run:
        raise InputError(
            f"execution.devices_per_run: a run needs {per_run} GPUs, and there is only {', '.join(labels)}. "
            "Lower it, or name more under --devices."
        )
    used = len(ids) - len(ids) % per_run
    if labels[used:]:
        warn(f"{', '.join(labels[used:])} will stand idle, as each run takes {per_run} GPUs.")
    starts = range(0, used, per_run)
    return [("+".join(labels[i : i + per_run]), ",".join(ids[i : i + per_run])) for i in starts]
