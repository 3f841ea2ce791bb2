"""The wall clock of UW-SO's whole search on MultiMNIST: `fast` against an Optuna script with a pruner.

    python -m benchmarks.wall_clock [MNIST_FOLDER]

Each side is one command on two cores, timed from start to exit, that tunes both baselines and then UW-SO within the
same grids. The script gets the epochs that `fast` trained. Both winners are then trained on the same fresh seeds.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

import mtl_search
from benchmarks import plain_optuna_search
from mtl_search.problems import multimnist

SIZES = {"train_size": 1536, "val_size": 512, "test_size": 2048}
EPOCHS, BATCH_SIZE = 20, 128
GRIDS = {
    "lr": [1e-4, 5e-4, 1e-3, 5e-3, 1e-2],
    "weight_decay": [0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2],
    "temperature": [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100],
}
SEARCH_SEEDS, FRESH_SEEDS = 5, 2


def timed(*arguments: object) -> tuple[float, str]:
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    started = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, *map(str, arguments)], text=True, env=environment, stderr=subprocess.DEVNULL
    )
    return time.perf_counter() - started, printed


def study_of(mnist: Path, **fields: Any) -> dict[str, Any]:
    problem = {"kind": "multimnist", "root": str(mnist), "batch_size": BATCH_SIZE, **SIZES}
    return {"name": "clock", "problem": problem, "epochs": EPOCHS, "methods": ["uw-so"], **fields}


def save_tensors(mnist: Path, file: Path) -> None:
    problem, cpu = multimnist.build(root=str(mnist), **SIZES), torch.device("cpu")
    splits = (problem.train, problem.val)
    torch.save(
        [split.fetch(torch.arange(len(split)), plain_optuna_search.TASKS, cpu) for split in splits], file
    )


def time_ours(mnist: Path, seed: int, folder: Path) -> tuple[float, Any]:
    grids = GRIDS | {"temperature": {"grid": GRIDS["temperature"], "refine_step": None}}
    study = study_of(mnist, seed=seed, final_seeds=0, search={"strategy": "fast", "widen": False, **grids})
    (file := folder / "study.yaml").write_text(json.dumps(study))
    flags = ("--out", folder / "search", "--workers", 2, "--devices", "cpu")
    return timed("-m", "mtl_search", "run", file, *flags)[0], mtl_search.results(folder / "search")


def time_plain(data: Path, seed: int, budgets: dict[str, int], folder: Path) -> tuple[float, Any]:
    settings = {"data": str(data), "epochs": EPOCHS, "batch_size": BATCH_SIZE, "seed": seed, "grids": GRIDS}
    settings |= {"budgets": budgets, "storage": f"sqlite:///{folder}/plain.db"}
    (folder / "settings.json").write_text(json.dumps(settings))
    seconds, printed = timed("-m", "benchmarks.plain_optuna_search", folder / "settings.json")
    return seconds, json.loads(printed)


def test_error(mnist: Path, best: Any, out: Path) -> float:
    """In percent, over both tasks and the fresh seeds. Equal references choose each seed's epoch."""
    baseline = {task: {"error": 100} for task in plain_optuna_search.TASKS}
    search = {"strategy": "given", "given": {"uw-so": best}}
    study = study_of(mnist, seed=100, final_seeds=FRESH_SEEDS, baseline=baseline, search=search)
    metrics = mtl_search.run(study, out=out, workers=2, devices="cpu", quiet=True)["methods"]["uw-so"]
    return fmean(each["error"]["mean"] for each in metrics["test_metrics"].values())


def main(mnist: Path) -> None:
    print(f"{'seed':<6}{'search':<8}{'epochs':>8}{'seconds':>9}{'test error, %':>15}  winner")
    with tempfile.TemporaryDirectory() as scratch:
        save_tensors(mnist, data := Path(scratch, "data.pt"))
        for seed in range(SEARCH_SEEDS):
            folder = Path(tempfile.mkdtemp(dir=scratch))
            our_seconds, ours = time_ours(mnist, seed, folder)
            their_seconds, theirs = time_plain(data, seed, ours["epochs"], folder)
            for name, epochs, seconds, best in (
                ("fast", sum(ours["epochs"].values()), our_seconds, ours["methods"]["uw-so"]["best"]),
                ("Optuna", theirs["epochs"], their_seconds, theirs["best"]),
            ):
                error = test_error(mnist, best, Path(scratch, "winners"))
                print(f"{seed:<6}{name:<8}{epochs:>8}{seconds:>9.1f}{error:>15.2f}  {best}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "data/mnist").absolute())
