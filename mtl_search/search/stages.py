"""The stages that strategies are made of."""

from collections.abc import Sequence
from dataclasses import replace

from mtl_search.core.run_config import RunConfig
from mtl_search.search.bracket import Bracket
from mtl_search.search.grids import cut_epoch
from mtl_search.spec.search_space import Prune
from mtl_search.spec.study import Study

GRID = "grid"
REFINE = "refine"
WEIGHT_DECAY = "weight-decay"
LINE = "line:"
FINAL = "final"


def starting_run(study: Study, method: str, task: str | None = None) -> RunConfig:
    """The run that a bracket's candidates are variations of."""
    return RunConfig(
        method=method,
        task=task,
        lr=min(study.search.lr),
        weight_decay=study.search.weight_decay.start,
        seed=study.seed,
        epochs=study.epochs,
    )


def over_learning_rates(study: Study, run: RunConfig) -> list[RunConfig]:
    return [replace(run, lr=lr) for lr in sorted(study.search.lr)]


def over_weight_decays(study: Study, run: RunConfig) -> list[RunConfig]:
    """`run` first, so that it wins a tie."""
    others = (value for value in sorted(study.search.weight_decay.grid) if value != run.weight_decay)
    return [run, *(replace(run, weight_decay=value) for value in others)]


def over_line(study: Study, name: str, run: RunConfig) -> list[RunConfig]:
    own = study.own_value(name)
    others = (value for value in study.line_values(name) if value != own)
    return [run, *(replace(run, options={**run.options, name: value}) for value in others)]


def fresh_seeds(run: RunConfig, count: int) -> list[RunConfig]:
    return [replace(run, seed=run.seed + offset) for offset in range(1, count + 1)]


def cut_cohorts(
    bracket: Bracket, cohorts: Sequence[Sequence[RunConfig]], prune: Prune | None, stage: str
) -> list[RunConfig]:
    """Train each cohort to the cut and its best to the end, and return those. Cohorts do not wait for each other."""
    survivors: list[RunConfig] = []
    for cohort in cohorts:
        epochs = cohort[0].epochs
        kept = list(cohort)
        if prune is not None and len(cohort) > prune.keep:
            cut = cut_epoch(prune.at, epochs)
            if not bracket.request(cohort, cut, stage):
                continue
            best = set(bracket.ranked(cohort, cut)[: prune.keep])
            kept = [run for run in cohort if run in best]
            bracket.prune(run for run in cohort if run not in best)
        bracket.request(kept, epochs, stage)
        survivors += kept
    bracket.wait()
    return survivors


def line(bracket: Bracket, runs: Sequence[RunConfig], stage: str) -> RunConfig:
    """Train every run in full and return the best. A baseline is scored on test while its weights are at hand."""
    bracket.train(runs, runs[0].epochs, stage, tested=runs[0].task is not None)
    return bracket.best(runs)


def closing_lines(bracket: Bracket, study: Study, winner: RunConfig) -> RunConfig:
    """The line over weight decay, then the study's own lines. None is pruned: regularised runs start slowly."""
    return own_lines(bracket, study, line(bracket, over_weight_decays(study, winner), WEIGHT_DECAY))


def own_lines(bracket: Bracket, study: Study, winner: RunConfig) -> RunConfig:
    for name in study.search.lines:
        winner = line(bracket, over_line(study, name, winner), LINE + name)
    return winner
