"""Starts real drivers, harms them, and says whether a search came out the same."""

import random
import subprocess
from contextlib import contextmanager, suppress

import psutil

import mtl_search
from tests.support.searches import COMMAND, optuna_trials, wait_until


@contextmanager
def driver(study, out, *flags, **keywords):
    arguments = [*COMMAND, "run", str(study), "--out", str(out), "--workers", "2", *map(str, flags)]
    with subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **keywords
    ) as run:
        try:
            yield run
        finally:
            run.kill()


def workers_of(process):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(process.pid).children(recursive=True)
    return []


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def kill(process, whom, draw=random):
    """SIGKILL "the driver", "everyone" or "a worker"; workers must then not outlive a dead driver."""
    workers = workers_of(process)
    victims = {"the driver": [], "everyone": workers, "a worker": draw.sample(workers, min(1, len(workers)))}[
        whom
    ]
    if whom != "a worker":
        process.kill()
    for worker in victims:
        with suppress(psutil.NoSuchProcess):
            worker.kill()
    if whom != "a worker":
        process.wait()
        wait_until(lambda: all(map(is_gone, workers)), 30)


def wait_for_epochs(log, more, process):
    """Until the log has grown by `more` epochs, or the driver has exited."""

    def lines():
        return log.read_bytes().count(b"\n") if log.exists() else 0

    target = lines() + more
    wait_until(lambda: lines() >= target or process.poll() is not None)


STAND_IN_TORCH = """
import os
import numpy

__version__ = "2.14.1+cu130"
ERRORS = {
    "old-driver": "The NVIDIA driver on your system is too old (found version 12040). Please update your GPU driver",
    "old-card": "CUDA error: no kernel image is available for execution on the device\\nFor debugging consider",
}
manual_seed = int

class cuda:
    get_device_name = lambda: "Tesla T4"
    is_bf16_supported = lambda including_emulation: os.environ["CUDA_VISIBLE_DEVICES"] != "t4"

def ones(*shape, device):
    card = os.environ["CUDA_VISIBLE_DEVICES"]
    if card in ERRORS:
        raise RuntimeError(ERRORS[card])
    if card == "crashing":
        os._exit(139)
    return numpy.ones(shape) * (2 if card == "wrong-sums" else 1)
"""


def stand_in_torch(parent):
    """A folder for PYTHONPATH, with a `torch` whose cards fail as their names say."""
    (parent / "stand-ins").mkdir()
    (parent / "stand-ins" / "torch.py").write_text(STAND_IN_TORCH)
    return parent / "stand-ins"


def outcome(folder):
    """All that must be equal between a disturbed search and an undisturbed one."""
    trials = {
        name: sorted(
            (
                t.user_attrs["run"],
                t.state.name,
                t.value,
                t.params,
                t.intermediate_values,
                t.user_attrs["best_epoch"],
            )
            for t in trials
        )
        for name, trials in optuna_trials(folder).items()
    }
    return mtl_search.results(folder), trials
