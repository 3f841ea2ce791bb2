"""The peer for wall-clock time: UW-SO's search on MultiMNIST in plain Optuna and PyTorch, with no cut.

    python -m benchmarks.plain_optuna_search SETTINGS.json

It has the paper's stages and its baselines, tensors in memory, no DataLoader and no `item` in a step.
It trains `processes` trials at a time on `threads` threads each. Only the network's definition comes from mtl-search.
"""

import json
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import optuna
import torch
from torch.nn.functional import cross_entropy

from mtl_search.models.lenet import LeNet

TASKS = ("left", "right")
Settings = dict[str, Any]


@cache
def load_data(file: str) -> Any:
    return torch.load(file)


def objective(trial: optuna.Trial, settings: Settings) -> float:
    lr = trial.suggest_float("lr", 1e-6, 1, log=True)
    weight_decay = trial.suggest_float("weight_decay", 0, 1)
    tasks = settings["tasks"]
    temperature = trial.suggest_float("temperature", 0.1, 100) if len(tasks) > 1 else None
    (images, labels), (val_images, val_labels) = load_data(settings["data"])
    torch.manual_seed(0)
    model = LeNet(dict.fromkeys(tasks, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=lr, weight_decay=weight_decay)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, max(1, settings["epochs"] // 4), 0.5)
    best = float("inf")
    for epoch in range(settings["epochs"]):
        model.train()
        for batch in torch.randperm(len(images)).split(settings["batch_size"]):
            outputs = model(images[batch])
            losses = torch.stack([cross_entropy(outputs[task], labels[task][batch]) for task in tasks])
            weights = torch.softmax(1 / losses.detach() / temperature, dim=0) if temperature else 1
            optimizer.zero_grad()
            (weights * losses).sum().backward()
            optimizer.step()
        schedule.step()
        model.eval()
        with torch.no_grad():
            parts = [model(batch) for batch in val_images.split(512)]
        errors = [(torch.cat([p[t] for p in parts]).argmax(1) != val_labels[t]).float().mean() for t in tasks]
        score = sum(float(e) / settings["references"].get(t, 1) for t, e in zip(tasks, errors, strict=True))
        trial.report(score, epoch)
        best = min(best, score)
    return best


def open_study(settings: Settings) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    return optuna.create_study(
        study_name="+".join(settings["tasks"]), storage=settings["storage"], load_if_exists=True
    )


def run_trial(settings: Settings, params: dict[str, float]) -> None:
    torch.set_num_threads(settings["threads"])
    study = open_study(settings)
    # Not `enqueue_trial`: on SQLite two processes can claim the same waiting trial.
    with_params = optuna.samplers.PartialFixedSampler(params, optuna.samplers.RandomSampler())
    study.sampler = with_params
    study.optimize(lambda trial: objective(trial, settings), n_trials=1)


def search(settings: Settings) -> dict[str, float]:
    with ProcessPoolExecutor(settings["processes"], mp_context=get_context("fork")) as pool:

        def stage(tasks: list[str], points: list[dict[str, float]]) -> optuna.Study:
            own = {**settings, "tasks": tasks, "references": references if len(tasks) > 1 else {}}
            study = open_study(own)
            done = [trial.params for trial in study.trials]
            new = [point for point in points if point not in done]
            list(pool.map(run_trial, [own] * len(new), new))
            return study

        def over_weight_decays(tasks: list[str], best: dict[str, float]) -> optuna.Study:
            return stage(tasks, [{**best, "weight_decay": value} for value in settings["weight_decay"]])

        references: dict[str, float] = {}
        by_lr = [{"weight_decay": settings["start_weight_decay"], "lr": lr} for lr in settings["lr"]]
        for task in TASKS:
            references[task] = over_weight_decays([task], stage([task], by_lr).best_params).best_value
        both = list(TASKS)
        best = stage(
            both, [{**each, "temperature": t} for each in by_lr for t in range(5, 51, 5)]
        ).best_params
        finer = [{**best, "temperature": best["temperature"] + step} for step in range(-4, 5)]
        return over_weight_decays(both, stage(both, finer).best_params).best_params


if __name__ == "__main__":
    print(json.dumps(search(json.loads(Path(sys.argv[1]).read_text()))))
