"""A trainer with a known optimum and no torch, which logs its epochs and can be told to misbehave.

The optimum is lr 1e-4, weight decay 1e-4, temperature 17, a weight of 0.3 on the first task and dropout 0.1.
Each of `faults` is `{do, when, env, epoch, call, times, marker}`; see `_misbehave`.
"""

import errno
import fcntl
import json
import math
import os
import signal
import time
from functools import cache
from pathlib import Path


def distance(run, dropout=0.1):
    """0 at the optimum."""
    total = (math.log10(run.lr) + 4) ** 2 / 4 + abs(math.log10(run.weight_decay + 1e-8) + 4) / 50
    if run.temperature is not None:
        total += math.log(run.temperature / 17) ** 2 / 4
    if run.weights is not None:
        total += (next(iter(run.weights.values())) - 0.3) ** 2
    return total + abs(dropout - 0.1)


class Bowl:
    def __init__(
        self, run, device, tasks=("a", "b"), log=None, pause=0.0, faults=(), dropout=0.1, best_at=0.75
    ):
        self.run, self.log, self.pause, self.faults = run, log, pause, faults
        self.tasks = [run.task] if run.task else list(tasks)
        self.error = distance(run, dropout) + (1.0 if run.task else 0.9)
        self.best_epoch = math.ceil(best_at * run.epochs)
        self.epochs_done = 0
        self._misbehave("init")

    def train_epoch(self, epoch):
        assert epoch == self.epochs_done, "the checkpoint and the epoch disagree"
        time.sleep(self.pause)
        diverges = self._misbehave("train_epoch")
        self.epochs_done += 1
        if self.log:
            with Path(self.log).open("a") as log:
                log.write(json.dumps({"run": self.run.as_dict(), "epoch": epoch, "pid": os.getpid()}) + "\n")
        return {task: math.nan if diverges else (i + 1) / (epoch + 1) for i, task in enumerate(self.tasks)}

    def evaluate(self, split):
        self._misbehave(split)
        error = self.error + abs(self.epochs_done - self.best_epoch) / 100
        error = 2 * error + self.run.seed / 100 if split == "test" else error
        return {task: {"error": error} for task in self.tasks}

    def save(self, folder):
        assert not any(folder.iterdir())
        (folder / "state.json").write_text(json.dumps({"epochs_done": self.epochs_done}))
        self._misbehave("save")

    def load(self, folder):
        self.epochs_done = json.loads((folder / "state.json").read_text())["epochs_done"]

    def _misbehave(self, call):
        """Act on faults whose `when` matches the run and whose `env` the worker's variables.

        Each acts while its `marker` file exists, at most `times` times.
        """
        for fault in self.faults:
            if (
                fault.get("call", "train_epoch") != call
                or fault.get("epoch", self.epochs_done) != self.epochs_done
            ):
                continue
            if any(getattr(self.run, name) != value for name, value in fault.get("when", {}).items()):
                continue
            if any(os.environ.get(name) != value for name, value in fault.get("env", {}).items()):
                continue
            if "marker" in fault:
                marker = Path(fault["marker"])
                if not marker.exists() or ("times" in fault and marker.stat().st_size >= fault["times"]):
                    continue
                if fault["do"] != "wait":
                    with marker.open("a") as count:
                        count.write("x")
            while fault["do"] == "wait" and marker.exists():
                time.sleep(0.02)
            return ACTIONS[fault["do"]]()
        return False


class TradingBowl(Bowl):
    """Its learning rate trades task a against task b."""

    def evaluate(self, split):
        a, b = {1e-4: (1.0, 0.9), 1e-3: (1.3, 0.2), 1e-2: (1.4, 0.5)}[self.run.lr]
        return {"a": {"error": a}, "b": {"error": b}}


def _raise(error):
    raise error


@cache
def _fill_the_card():
    """It has room for one process, which keeps its memory for as long as it lives."""
    descriptor = os.open(f"card-{os.environ['CUDA_VISIBLE_DEVICES']}", os.O_CREAT | os.O_WRONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB") from None


ACTIONS = {
    "fill-the-card": _fill_the_card,
    "break": lambda: _raise(RuntimeError("uncorrectable ECC error encountered")),
    "wait": lambda: False,
    "diverge": lambda: True,
    "raise": lambda: _raise(RuntimeError("the user's own bug")),
    "out-of-memory": lambda: _raise(MemoryError()),
    "disk-full": lambda: _raise(OSError(errno.ENOSPC, "No space left on device")),
    "die": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "kill-driver": lambda: (os.kill(os.getppid(), signal.SIGKILL), time.sleep(3600)),
    "hang": lambda: time.sleep(3600),
    "print": lambda: print("the user's own words"),
}


def on_a_suitable_card(run, device, **options):
    """Finds out that a card lacks bfloat16 only when a run starts, as a built-in problem does."""
    from mtl_search.core.errors import UnsuitableDevice

    if os.environ["CUDA_VISIBLE_DEVICES"] == "t4":
        raise UnsuitableDevice("Tesla T4 lacks bfloat16.")
    return Bowl(run, device, **options)
