"""The portfolio and its peers. Each gives a winner, and what it cost in full runs of equal weights."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import optuna

from benchmarks.optuna_peers import halving
from benchmarks.searches.training import Runs, fresh_tests, mean_references, record_of, run_search, study_of
from mtl_search.core.methods import BUILT_IN
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import MetricValues
from mtl_search.search.axes.space import Space
from mtl_search.search.stages import fresh_seeds
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.study import Study


class Found(NamedTuple):
    winner: RunConfig
    cost: float


class Sides:
    """All start at the middle of the same grids. The peers get the single-task references for nothing."""

    def __init__(self, name: str) -> None:
        self.runs = runs = Runs(name)
        self._baselines = run_search(runs, study_of(runs, 0, ["ew"], strategy="fast"))
        self._scoring, self._epochs = self._baselines.scoring, runs.recipe.epochs

    @cached_property
    def _test_references(self) -> MetricValues:
        return mean_references(self.runs, self._baselines)

    def test_delta_m(self, winner: RunConfig) -> float:
        """On fresh seeds. One that diverged counts as the start's worst."""
        scores = self._by_seed(winner)
        if None in scores:
            worst = max(each for each in self._by_seed(self.start(0).winner) if each is not None)
            scores = [worst if each is None else each for each in scores]
        return fmean(scores)

    def _by_seed(self, winner: RunConfig) -> list[float | None]:
        tests = fresh_tests(self.runs, winner, self._scoring)
        return [test and self._scoring.against(test, self._test_references) for test in tests]

    def start(self, seed: int) -> Found:
        return Found(self._space("ew", seed).start, 1)

    def portfolio(self, seed: int, budget: int) -> Found:
        """As a user gets it: against equal weights, and with its fresh seeds inside the budget."""
        state = run_search(self.runs, self._study(seed, budget=budget))
        assert state.account and state.account.winner
        return Found(
            state.account.winner, sum(self._cost(need.run, need.until) for need in state.needs.values())
        )

    def best_of_all(self, seed: int) -> Found:
        """`methods: all` under `fast`, and then the best on five fresh seeds, as `comparison.choice` is."""
        state = run_search(self.runs, study_of(self.runs, seed, ["all"], strategy="fast"))
        seeds = {each.winner: fresh_seeds(each.winner, 5) for each in state.methods.values() if each.winner}
        scores = {
            winner: fmean(record_of(self.runs, run).score(state.scoring, run.epochs) for run in runs)
            for winner, runs in seeds.items()
        }
        cost = sum(self._cost(need.run, need.until) for need in state.needs.values())
        cost += sum(self._cost(run, run.epochs) for runs in seeds.values() for run in runs)
        return Found(min(scores, key=scores.__getitem__), cost)

    def one_method(self, seed: int, method: str, budget: int) -> Found:
        """Full runs for as long as the budget lasts: from rate to rate while that gains, and then stronger decays."""
        space, scores, cost = self._space(method, seed), dict[RunConfig, float](), 0.0
        best = space.own.typical(space.start)
        while True:
            decays = space.decays.at(best, (1e-3, 1e-2, 1e-4))
            untried = [
                run
                for run in (best, *space.rates.above(best), *space.rates.below(best), *decays)
                if run not in scores
            ]
            if not untried or cost + self._cost(best, best.epochs) > budget:
                return Found(best, cost)
            cost += self._cost(best, best.epochs)
            scores[untried[0]] = record_of(self.runs, untried[0]).score(self._scoring, best.epochs)
            best = min(scores, key=scores.__getitem__)

    def tpe(self, seed: int, methods: Sequence[str], budget: int) -> Found:
        """With successive halving, the centre first. The trial under way at the budget may end."""
        losses, cost = record_of(self.runs, self.start(seed).winner).losses()[: self._epochs // 2], 0.0
        trained: dict[RunConfig, int] = {}

        def objective(trial: optuna.Trial) -> float:
            nonlocal cost
            space = self._space(trial.suggest_categorical("method", methods), seed)
            rate, decay = (
                line.grid[trial.suggest_int(line.setting, 0, len(line.grid) - 1)]
                for line in (space.rates, space.decays)
            )
            run = space.own.guess(replace(space.start, lr=rate, weight_decay=decay), losses)
            trial.set_user_attr("run", run)
            for epoch in range(1, run.epochs + 1):
                # A point that is proposed again costs nothing.
                cost += self._cost(run, epoch > trained.get(run, 0))
                trained[run] = max(epoch, trained.get(run, 0))
                trial.report(score := record_of(self.runs, run, epoch).score(self._scoring, epoch), epoch)
                if math.isinf(score) or (epoch < run.epochs and trial.should_prune()):
                    raise optuna.TrialPruned
            return score

        optuna.logging.set_verbosity(optuna.logging.WARNING)
        study = optuna.create_study(
            sampler=optuna.samplers.TPESampler(seed=seed), pruner=halving(self._epochs)
        )
        centre = self._space("ew", seed)
        lines = (centre.rates, centre.decays)
        study.enqueue_trial(
            {"method": "ew", **{each.setting: each.grid.index(each.value_of(centre.start)) for each in lines}}
        )
        while cost < budget and len(study.trials) < 20 * budget:
            study.optimize(objective, n_trials=1)
        return Found(study.best_trial.user_attrs["run"], cost)

    def _cost(self, run: RunConfig, epochs: int) -> float:
        return (1 if run.task else self.runs.price(run)) * epochs / self._epochs

    def _study(self, seed: int, **search: object) -> Study:
        runs = self.runs
        return Study.model_validate(
            {
                "name": runs.name,
                "problem": {"function": "runs.py:train", "metrics": runs.directions},
                "epochs": self._epochs,
                "seed": seed,
                "search": {"strategy": "portfolio", "lr": list(runs.recipe.lr), **search},
            }
        )

    def _space(self, method: str, seed: int) -> Space:
        return strategy_of(self._study(seed)).space(BUILT_IN[method], list(self.runs.directions))
