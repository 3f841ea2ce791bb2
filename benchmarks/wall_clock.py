"""The wall clock of UW-SO's whole search on MultiMNIST: `paper` and `fast` against a plain script.

    python -m benchmarks.wall_clock [MNIST_FOLDER]

Each side is one command, timed from start to exit, that tunes both baselines, then the learning rate and the
temperature, and then the weight decay, with no fresh seeds. The plain script runs once with threads and once with
processes, and the faster counts.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

import mtl_search
from benchmarks import plain_optuna_search
from mtl_search.problems import multimnist

SIZES = {"train_size": 2560, "val_size": 512, "test_size": 512}
EPOCHS, BATCH_SIZE = 20, 256
LR = [1e-2, 5e-3, 1e-3, 5e-4, 1e-4]
WEIGHT_DECAY = {"start": 1e-5, "grid": [0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2]}
PLAIN_RUNS = 2 * 10 + 50 + 8 + 5
CORES = 2


def timed(*arguments: object) -> float:
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    started = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True, env=environment)
    return time.perf_counter() - started


def plain_settings(mnist: Path, scratch: Path) -> plain_optuna_search.Settings:
    problem = multimnist.build(root=str(mnist), **SIZES)
    splits = [
        split.fetch(torch.arange(len(split)), plain_optuna_search.TASKS, torch.device("cpu"))
        for split in (problem.train, problem.val)
    ]
    data = [(images.clone(memory_format=torch.contiguous_format), labels) for images, labels in splits]
    torch.save(data, scratch / "data.pt")
    return {
        "data": str(scratch / "data.pt"),
        "epochs": EPOCHS,
        "batch_size": BATCH_SIZE,
        "lr": LR,
        "start_weight_decay": WEIGHT_DECAY["start"],
        "weight_decay": WEIGHT_DECAY["grid"],
    }


def time_plain(settings: plain_optuna_search.Settings, processes: int, scratch: Path) -> float:
    folder = Path(tempfile.mkdtemp(dir=scratch))
    way = {"processes": processes, "threads": CORES // processes, "storage": f"sqlite:///{folder}/plain.db"}
    (folder / "settings.json").write_text(json.dumps(settings | way))
    return timed("-m", "benchmarks.plain_optuna_search", folder / "settings.json")


def time_ours(strategy: str, mnist: Path, scratch: Path) -> tuple[float, int]:
    study = {
        "name": strategy,
        "problem": {"kind": "multimnist", "root": str(mnist), "batch_size": BATCH_SIZE, **SIZES},
        "epochs": EPOCHS,
        "methods": ["uw-so"],
        "final_seeds": 0,
        "search": {"strategy": strategy, "lr": LR, "weight_decay": WEIGHT_DECAY},
    }
    file, out = scratch / f"{strategy}.yaml", scratch / strategy
    file.write_text(json.dumps(study))
    seconds = timed("-m", "mtl_search", "run", file, "--out", out, "--workers", CORES, "--devices", "cpu")
    return seconds, sum(mtl_search.results(out)["epochs"].values())


def main(mnist: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        settings = plain_settings(mnist.absolute(), scratch)
        ways = {processes: time_plain(settings, processes, scratch) for processes in (1, CORES)}
        for processes, seconds in ways.items():
            print(f"plain script, {processes} at a time: {seconds:.1f} s for {PLAIN_RUNS * EPOCHS} epochs")
        plain = min(ways.values())
        for strategy in ("paper", "fast"):
            seconds, epochs = time_ours(strategy, mnist.absolute(), scratch)
            print(f"{strategy}: {seconds:.1f} s for {epochs} epochs, {plain / seconds:.1f}x faster")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "data/mnist"))
