"""The peer for wall-clock time: UW-SO and its baselines on MultiMNIST, in plain Optuna and PyTorch.

    python -m benchmarks.plain_optuna_search SETTINGS.json

TPE with successive halving begins at the grids' centre, and trains as many epochs as it is given. The script keeps
its tensors in memory, has no DataLoader and no `item` in a step, and uses fused Adam and channels-last. Only the
network's definition comes from mtl-search.
"""

import json
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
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
    def suggest(name: str) -> float:
        """By index, so that TPE knows which values are neighbours."""
        grid = settings["grids"][name]
        return grid[trial.suggest_int(name, 0, len(grid) - 1)]

    tasks, lr, weight_decay = settings["tasks"], suggest("lr"), suggest("weight_decay")
    temperature = suggest("temperature") if len(tasks) > 1 else None
    (images, labels), (val_images, val_labels) = load_data(settings["data"])
    torch.manual_seed(settings["seed"])
    model = LeNet(dict.fromkeys(tasks, 10)).to(memory_format=torch.channels_last)
    optimizer = torch.optim.Adam(model.parameters(), lr=lr, weight_decay=weight_decay, fused=True)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, max(1, settings["epochs"] // 4), 0.5)
    best = float("inf")
    for epoch in range(1, settings["epochs"] + 1):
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
            outputs = model(val_images)
        errors = {task: (outputs[task].argmax(1) != val_labels[task]).float().mean() for task in tasks}
        best = min(best, sum(float(errors[task]) / settings["references"].get(task, 1) for task in tasks))
        trial.report(best, epoch)
        if epoch < settings["epochs"] and trial.should_prune():
            raise optuna.TrialPruned
    return best


def open_study(settings: Settings, process: int = 0) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    return optuna.create_study(
        study_name="+".join(settings["tasks"]),
        storage=settings["storage"],
        sampler=optuna.samplers.TPESampler(seed=10 * settings["seed"] + process),
        # As `optuna_peers.halving`, whose import would add our search's modules to this side's time.
        pruner=optuna.pruners.SuccessiveHalvingPruner(
            min_resource=max(1, settings["epochs"] // 8), reduction_factor=3
        ),
        load_if_exists=True,
    )


def epochs_trained(study: optuna.Study) -> int:
    return sum(len(trial.intermediate_values) for trial in study.get_trials(deepcopy=False))


def work(settings: Settings, process: int) -> None:
    torch.set_num_threads(1)
    study, train = open_study(settings, process), partial(objective, settings=settings)
    if process == 0:
        # Not `enqueue_trial`: on SQLite two processes can claim the same waiting trial.
        centre = {name: len(grid) // 2 for name, grid in settings["grids"].items()}
        sampler, study.sampler = study.sampler, optuna.samplers.PartialFixedSampler(centre, study.sampler)
        study.optimize(train, n_trials=1)
        study.sampler = sampler
    while epochs_trained(study) < settings["budget"]:
        study.optimize(train, n_trials=1)


def search(settings: Settings) -> dict[str, Any]:
    """A process for each baseline, and then two for UW-SO. Returns its winner, and the epochs of all three."""
    budgets = settings["budgets"]
    alone = [
        settings | {"tasks": [task], "references": {}, "budget": budgets["baseline"] / 2} for task in TASKS
    ]
    both = settings | {"tasks": TASKS, "budget": budgets["search"]}
    with ProcessPoolExecutor(2, mp_context=get_context("fork")) as pool:
        studies = [open_study(each) for each in (*alone, both)]
        list(pool.map(work, alone, [0, 0]))
        both["references"] = {task: study.best_value for task, study in zip(TASKS, studies, strict=False)}
        list(pool.map(work, [both, both], [0, 1]))
    best = {name: settings["grids"][name][index] for name, index in studies[-1].best_params.items()}
    return {"best": best, "epochs": sum(map(epochs_trained, studies))}


if __name__ == "__main__":
    print(json.dumps(search(json.loads(Path(sys.argv[1]).read_text()))))
