"""Optuna's own multi-fidelity searches on a recorded table, written as its tutorials write them."""

import math
from collections.abc import Callable

import optuna
from optuna.pruners import BasePruner, HyperbandPruner, SuccessiveHalvingPruner

from benchmarks.curves.tables import Found, Table

# For each pruner, the settings with the lowest regret among those tried on the tables of MLPs.
PRUNERS: dict[str, Callable[[int], BasePruner]] = {
    "TPE + successive halving": lambda epochs: SuccessiveHalvingPruner(min_resource=max(1, epochs // 16)),
    "TPE + Hyperband": lambda epochs: HyperbandPruner(min_resource=1, max_resource=epochs),
}


def search(table: Table, seed: int, peer: str, budgets: list[int], sampler_seed: int) -> list[Found]:
    """The best finished trial at each budget of epochs. The trial under way at a budget may end first.

    The temperature's log range is the table's own, which holds the optimum and is at most 200x wide.
    """
    trained = 0

    def objective(trial: optuna.Trial) -> float:
        nonlocal trained
        lr = table.lr[trial.suggest_int("lr_index", 0, len(table.lr) - 1)]
        temperature = trial.suggest_float("temperature", *table.temperature[[0, -1]], log=True)
        cell = table.cell(lr, temperature)
        trial.set_user_attr("cell", cell)
        for epoch, best_so_far in enumerate(table.scores[seed, *cell], start=1):
            trained += 1
            trial.report(best_so_far, epoch)
            if epoch < table.epochs and trial.should_prune():
                raise optuna.TrialPruned
        return float(best_so_far)

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(
        study_name=f"{table.name}-{seed}-{sampler_seed}",  # Hyperband draws its brackets from the name
        sampler=optuna.samplers.TPESampler(seed=1000 * seed + sampler_seed),
        pruner=PRUNERS[peer](table.epochs),
    )
    # Where `fast` begins too. It halves the regret.
    centre = {"lr_index": len(table.lr) // 2, "temperature": math.sqrt(math.prod(table.temperature[[0, -1]]))}
    study.enqueue_trial(centre)
    found = []
    for budget in sorted(budgets):
        while trained < budget:
            study.optimize(objective, n_trials=1)
        found.append(Found(tuple(study.best_trial.user_attrs["cell"]), trained))
    return found
