"""The paper's whole search under plain `study.optimize`. Run it again, and it goes on from its storage."""

import sys

import optuna
import torch

import mtl_search
from mtl_search.problems import digits
from mtl_search.weighting import UWSO

EPOCHS = 12
REFERENCE = {"left": 0.9, "right": 0.9, "reconstruction": 0.06}  # single-task scores, which only scale Δm
HIGHER_IS_BETTER = {"left": True, "right": True, "reconstruction": False}

problem = digits.build(pairs=1024, held_out_pairs=500)
tasks, cpu = list(problem.tasks), torch.device("cpu")


def validation_delta_m(network):
    inputs, targets = problem.val.fetch(torch.arange(len(problem.val)), tasks, cpu)
    with torch.no_grad():
        outputs = network(inputs)
    scores = {side: (outputs[side].argmax(1) == targets[side]).float().mean().item() for side in tasks[:2]}
    scores["reconstruction"] = (outputs["reconstruction"] - targets["reconstruction"]).abs().mean().item()
    return mtl_search.delta_m(scores, REFERENCE, HIGHER_IS_BETTER)


def objective(trial):
    lr = trial.suggest_float("lr", 1e-5, 1, log=True)
    weighting = UWSO(trial.suggest_float("temperature", 1, 100))
    weight_decay = trial.suggest_float("weight_decay", 0, 1)
    torch.manual_seed(0)
    network = problem.model(tasks=tasks)
    optimizer = torch.optim.Adam(network.parameters(), lr=lr, weight_decay=weight_decay)
    curve = []
    for epoch in range(EPOCHS):
        for rows in torch.randperm(len(problem.train)).split(64):
            inputs, targets = problem.train.fetch(rows, tasks, cpu)
            outputs = network(inputs)
            optimizer.zero_grad()
            weighting(
                torch.stack([problem.tasks[task].loss(outputs[task], targets[task]) for task in tasks])
            ).backward()
            optimizer.step()
        curve.append(validation_delta_m(network))
        trial.report(curve[-1], epoch)
        if trial.should_prune():
            raise optuna.TrialPruned
    return min(curve)


sampler = mtl_search.LineSearchSampler(
    [{"lr": [3e-2, 1e-2, 3e-3], "temperature": [5, 10, 15, 20]}, {"weight_decay": [0, 1e-5, 1e-3]}],
    start={"weight_decay": 1e-5},
    refine={"temperature": 2},
)
study = optuna.create_study(
    study_name="digits",
    storage=f"sqlite:///{sys.argv[1] if sys.argv[1:] else 'line-search.db'}",
    load_if_exists=True,
    sampler=sampler,
    pruner=mtl_search.CohortPruner(epochs=EPOCHS),
)
study.optimize(objective)
print(study.best_params)
