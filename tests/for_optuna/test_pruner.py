import math
import random

import optuna
import pytest
from optuna.trial import TrialState

from mtl_search import CohortPruner


def study(direction="minimize"):
    return optuna.create_study(direction=direction, pruner=CohortPruner(epochs=8, at=0.25, keep=2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("direction", "survivors"), [("minimize", {1, 2}), ("maximize", {4, 5})])
def test_at_a_barrier_each_cohort_keeps_its_best_in_any_order(seed, direction, survivors):
    points = [(lr, temperature) for lr in (1, 100) for temperature in range(1, 6)]
    random.Random(seed).shuffle(points)
    search, trials = study(direction), {}
    for lr, temperature in points:
        trial = trials[lr, temperature] = search.ask()
        trial.suggest_int("lr", lr, lr)
        trial.report(lr + temperature, 0)
        assert not trial.should_prune()
        trial.report(lr + temperature, 1)
    kept = {point for point, trial in trials.items() if not trial.should_prune()}
    assert kept == {(lr, temperature) for lr in (1, 100) for temperature in survivors}


def test_works_under_optimize():
    scores = [3, 1, 4, math.nan, 2, 2]

    def objective(trial):
        for epoch in range(8):
            trial.report(scores[trial.number], epoch)
            if trial.should_prune():
                raise optuna.TrialPruned
        return scores[trial.number]

    search = study()
    search.optimize(objective, n_trials=6)
    pruned = {trial.number: trial.last_step for trial in search.get_trials(states=[TrialState.PRUNED])}
    assert pruned == {2: 1, 3: 0, 5: 1}
