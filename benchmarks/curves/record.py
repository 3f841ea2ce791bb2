"""Records a table of UW-SO learning curves with the built-in trainer.

    python -m benchmarks.curves.record digits
    python -m benchmarks.curves.record sarcos --data sarcos.csv
    python -m benchmarks.curves.record lenet --data FOLDER_WITH_MNIST

`tables.py` describes the arrays.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.problems import digits, multimnist, table
from mtl_search.training import Problem
from mtl_search.training.host import TorchHost

SEEDS = 4
WEIGHT_DECAY = 1e-5


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Temperatures lie 1.26x apart where Δm changes quickly, and further apart elsewhere."""

    factory: Callable[..., Problem]
    options: Mapping[str, Any]
    data_option: str | None = None
    training: Mapping[str, Any] = field(default_factory=dict)
    epochs: int
    lr: list[float]
    temperature: list[float]


RECIPES = {
    "digits": Recipe(
        factory=digits.build,
        options={"pairs": 1280, "held_out_pairs": 1500},
        epochs=32,
        lr=[5e-2, 1e-2, 5e-3, 1e-3, 5e-4],
        temperature=[1.6, 2.5, 3.2, 4, 5, 6.3, 7.9, 10, 12.6, 16, 25, 50, 100],
    ),
    "sarcos": Recipe(
        factory=table.build,
        options={"targets": {f"torque{joint}": "regression" for joint in range(1, 8)}, "hidden": (64, 64)},
        data_option="path",
        training={"batch_size": 520},
        epochs=24,
        lr=[1e-1, 3e-2, 1e-2, 3e-3, 1e-3],
        temperature=[1, 2, 3.2, 5, 6.3, 7.9, 10, 12.6, 20, 40, 200],
    ),
    "lenet": Recipe(
        factory=multimnist.build,
        options={"train_size": 640, "val_size": 500, "test_size": 10},
        data_option="root",
        # Two alike tasks would leave the temperature nothing to do.
        training={"batch_size": 64, "loss_scales": {"right": 0.2}},
        epochs=20,
        lr=[3e-2, 1e-2, 5e-3, 2e-3, 5e-4],
        temperature=[0.6, 1, 1.26, 1.6, 2, 2.5, 4, 8, 40],
    ),
}


def curves(host: TorchHost, run: RunConfig) -> tuple[np.ndarray, np.ndarray]:
    """Validation errors and training losses, each epoch × task."""
    metrics = host.describe().metrics
    trainer = host.trainer(run, "cpu")
    errors, losses = [], []
    for epoch in range(run.epochs):
        losses.append(list(trainer.train_epoch(epoch).values()))
        errors.append(
            [
                -value if metrics[task][metric] == "max" else value
                for task, values in trainer.evaluate("val").items()
                for metric, value in values.items()
            ]
        )
    return np.array(errors), np.array(losses)


def record(recipe: Recipe, data: str | None) -> dict[str, np.ndarray]:
    options = {**recipe.options, **({recipe.data_option: data} if recipe.data_option else {})}
    host = TorchHost(recipe.factory, options, recipe.training)
    tasks = list(host.describe().metrics)
    start = RunConfig(method="uw-so", lr=1.0, weight_decay=WEIGHT_DECAY, seed=0, epochs=recipe.epochs)
    shape = (SEEDS, len(recipe.lr), len(recipe.temperature), recipe.epochs, len(tasks))
    recorded = []
    for seed, lr in itertools.product(range(SEEDS), recipe.lr):
        recorded += [
            curves(host, replace(start, seed=seed, lr=lr, temperature=t)) for t in recipe.temperature
        ]
        print(f"seed {seed}, lr {lr:g}: {time.process_time():.0f} CPU seconds so far", flush=True)
    errors, losses = (np.reshape(each, shape).astype(np.float16) for each in zip(*recorded, strict=True))
    single = replace(start, method=SINGLE_TASK)
    reference = [
        np.nanmin([curves(host, replace(single, task=task, lr=lr))[0] for lr in recipe.lr]) for task in tasks
    ]
    return {
        "lr": np.array(recipe.lr),
        "temperature": np.array(recipe.temperature, dtype=float),
        "tasks": np.array(tasks),
        "val_error": errors,
        "train_loss": losses,
        "reference": np.array(reference),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Record a table of UW-SO learning curves.")
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument("--data", help="sarcos: the CSV file; lenet: the folder with MNIST")
    arguments = parser.parse_args()
    recipe = RECIPES[arguments.name]
    if recipe.data_option and not arguments.data:
        parser.error(f"{arguments.name} needs --data")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # a collapsed task's gradients would otherwise slow every step
    np.savez_compressed(Path(__file__).with_name(f"{arguments.name}.npz"), **record(recipe, arguments.data))


if __name__ == "__main__":
    main()
