"""The paper's sequential line search, with its cut (`paper`) or without (`exhaustive`)."""

from collections.abc import Sequence
from dataclasses import replace

from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.search import auto, grids, stages
from mtl_search.search.bracket import Bracket
from mtl_search.spec.search_space import Temperature
from mtl_search.spec.study import Study


def tune_baseline(bracket: Bracket, study: Study, task: str) -> RunConfig:
    start = stages.starting_run(study, SINGLE_TASK, task)
    winner = stages.line(bracket, stages.over_learning_rates(study, start), stages.GRID)
    return stages.line(bracket, stages.over_weight_decays(study, winner), stages.WEIGHT_DECAY)


def tune_method(bracket: Bracket, study: Study, method: str, tasks: Sequence[str]) -> RunConfig:
    is_cut = study.search.strategy == "paper" and method in study.search.prune.methods
    prune = study.search.prune if is_cut else None
    if method == "uw-so" and study.search.temperature == "auto":
        return stages.closing_lines(bracket, study, auto.tune_temperature(bracket, study, prune))
    winner = bracket.best(
        stages.cut_cohorts(bracket, first_cohorts(study, method, tasks), prune, stages.GRID)
    )
    if len(cohort := refinement(study, winner)) > 1:
        winner = bracket.best([winner, *stages.cut_cohorts(bracket, [cohort], prune, stages.REFINE)])
    return stages.closing_lines(bracket, study, winner)


def first_cohorts(study: Study, method: str, tasks: Sequence[str]) -> list[list[RunConfig]]:
    """One cohort for each learning rate; or one of all learning rates, for a method with nothing else to tune."""
    by_lr = stages.over_learning_rates(study, stages.starting_run(study, method))
    if method == "uw-so":
        assert isinstance(study.search.temperature, Temperature)
        temperatures = sorted(study.search.temperature.grid)
        return [[replace(run, temperature=value) for value in temperatures] for run in by_lr]
    if method == "scalarization":
        grid = list(grids.weight_grid(tasks, study.search.scalarization.step))
        return [[replace(run, weights=weights) for weights in grid] for run in by_lr]
    return [by_lr]


def refinement(study: Study, centre: RunConfig) -> list[RunConfig]:
    """The finer grid around a winner of stage 1, with the winner in it."""
    temperature, scalarization = study.search.temperature, study.search.scalarization
    if centre.temperature is not None and isinstance(temperature, Temperature) and temperature.refine_step:
        values = grids.refined_temperatures(temperature.grid, centre.temperature, temperature.refine_step)
        return [replace(centre, temperature=value) for value in values]
    if centre.weights is not None and scalarization.refine_step:
        grid = grids.refined_weights(centre.weights, scalarization.step, scalarization.refine_step)
        return [replace(centre, weights=weights) for weights in grid]
    return [centre]
