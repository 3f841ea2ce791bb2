"""The time of one training step: the built-in trainer against a plain PyTorch loop.

    python -m benchmarks.step_time [MNIST_FOLDER]

Both sides train the same network with UW-SO on the same data and batch size, on one thread, as a worker does.
Each has a process of its own, ours with a worker's environment. They take turns epoch by epoch,
and each figure is the median over the epochs, in processor time.
"""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from sklearn.datasets import load_digits

from mtl_search.core.run_config import RunConfig
from mtl_search.execution.devices import Placement
from mtl_search.problems import digits, multimnist
from mtl_search.training import BatchSource, Problem
from mtl_search.training.host import TorchHost

LR, WEIGHT_DECAY, TEMPERATURE = 1e-3, 1e-5, 20.0
MULTIMNIST_IMAGES = 4096
MLP, LENET = "digits MLP, batch 128", "MultiMNIST LeNet, batch 256"
EPOCHS = {MLP: 21, LENET: 9}


def plain_loop(problem: Problem) -> Callable[[int], object]:
    """An epoch as a competent user writes it: tensors in memory, no DataLoader and no `item` in the step."""
    assert isinstance(problem.train, BatchSource)
    tasks = list(problem.tasks)
    inputs, targets = problem.train.fetch(torch.arange(len(problem.train)), tasks, torch.device("cpu"))
    inputs = inputs.clone(memory_format=torch.contiguous_format)
    model = problem.model(tasks=tasks)
    optimizer = torch.optim.Adam(model.parameters(), lr=LR, weight_decay=WEIGHT_DECAY)

    def train_epoch(epoch: int) -> list[float]:
        model.train()
        total = torch.zeros(len(tasks))
        batches = torch.randperm(len(inputs)).split(problem.batch_size)
        for batch in batches:
            outputs = model(inputs[batch])
            losses = torch.stack([problem.tasks[t].loss(outputs[t], targets[t][batch]) for t in tasks])
            weights = torch.softmax(1 / losses.detach() / TEMPERATURE, dim=0)
            optimizer.zero_grad()
            (weights * losses).sum().backward()
            optimizer.step()
            total += losses.detach()
        return (total / len(batches)).tolist()

    return train_epoch


@cache
def side(ours: bool, name: str, root: str) -> tuple[Callable[[int], object], float]:
    """A function that trains an epoch, and the steps in one."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    lenet = {"root": root, "train_size": MULTIMNIST_IMAGES}
    factory, options = (digits.build, {}) if name == MLP else (multimnist.build, lenet)
    problem = factory(**options)
    run = RunConfig(
        method="uw-so", lr=LR, weight_decay=WEIGHT_DECAY, temperature=TEMPERATURE, seed=0, epochs=EPOCHS[name]
    )
    train_epoch = (
        TorchHost(factory, options, {}).trainer(run, "cpu").train_epoch if ours else plain_loop(problem)
    )
    return train_epoch, problem.samples("train") / problem.batch_size


def step_seconds(ours: bool, name: str, root: str, epoch: int) -> float:
    train_epoch, steps = side(ours, name, root)
    start = time.process_time()
    train_epoch(epoch)
    return (time.process_time() - start) / steps


def process(environment: dict[str, str]) -> ProcessPoolExecutor:
    pool = ProcessPoolExecutor(1, mp_context=get_context("spawn"))
    with patch.dict(os.environ, environment):
        pool.submit(int)
    return pool


def write_stand_in_mnist(folder: Path) -> Path:
    """scikit-learn's digits, enlarged, as IDX files. Noise would slow the plain loop's pooling."""
    small = load_digits()
    images = np.pad(15 * small.images.repeat(3, 1).repeat(3, 2), ((0, 0), (2, 2), (2, 2)))
    for name, array in {"images-idx3": images, "labels-idx1": small.target}.items():
        header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
        (folder / f"t10k-{name}-ubyte").write_bytes(header + array.astype(np.uint8).tobytes())
    return folder


def measure(mnist: Path | None = None) -> list[tuple[str, float, float]]:
    """For each network: its name, the plain loop's seconds a step, and ours."""
    worker = Placement("cpu", None, threads=1).environment()
    with tempfile.TemporaryDirectory() as scratch, process({}) as plain, process(worker) as ours:
        root = str(mnist or write_stand_in_mnist(Path(scratch)))
        rows = []
        for name, epochs in EPOCHS.items():
            turns = [
                [
                    pool.submit(step_seconds, pool is ours, name, root, epoch).result()
                    for pool in (plain, ours)
                ]
                for epoch in range(epochs)
            ]
            plain_seconds, our_seconds = map(statistics.median, zip(*turns, strict=True))
            rows.append((name, plain_seconds, our_seconds))
        return rows


def main() -> None:
    for name, plain, ours in measure(*map(Path, sys.argv[1:])):
        print(
            f"{name}: plain {1e3 * plain:.2f} ms, mtl-search {1e3 * ours:.2f} ms, {plain / ours:.2f}x faster"
        )


if __name__ == "__main__":
    main()
