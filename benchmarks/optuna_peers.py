"""Optuna's own multi-fidelity searches on a recorded table, from the middle of its grids."""

from collections.abc import Callable

import optuna
from optuna.pruners import BasePruner, HyperbandPruner, SuccessiveHalvingPruner

from benchmarks.curves.tables import Cell, Found, Table


def halving(epochs: int) -> BasePruner:
    """The setting with the lowest regret among those tried on the recorded tables."""
    return SuccessiveHalvingPruner(min_resource=max(1, epochs // 8), reduction_factor=3)


PRUNERS: dict[str, Callable[[int], BasePruner]] = {
    "TPE + successive halving": halving,
    "TPE + Hyperband": lambda epochs: HyperbandPruner(min_resource=max(1, epochs // 8), max_resource=epochs),
}
_MOST_TRIALS = 300
"""TPE can come to propose only points that it has tried, which spend no budget."""


def search(table: Table, seed: int, peer: str, budget: int, sampler_seed: int) -> Found:
    """The best finished trial for `budget` epochs. The last trial may end, and no epoch is paid for twice."""
    trained: dict[Cell, int] = {}
    sizes = {"lr": len(table.lr), "temperature": len(table.temperature)}

    def objective(trial: optuna.Trial) -> float:
        # By index: on a log scale, the one temperature far out at equal weights would move the middle.
        cell = tuple(trial.suggest_int(name, 0, size - 1) for name, size in sizes.items())
        for epoch, best_so_far in enumerate(table.scores[seed, *cell], start=1):
            trained[cell] = max(epoch, trained.get(cell, 0))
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
    study.enqueue_trial({name: size // 2 for name, size in sizes.items()})
    for _ in range(_MOST_TRIALS):
        if sum(trained.values()) >= budget:
            break
        study.optimize(objective, n_trials=1)
    return Found(tuple(study.best_params[name] for name in sizes), sum(trained.values()))
