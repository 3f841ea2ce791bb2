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
