"""Chooses how each method and each baseline is tuned."""

from collections.abc import Sequence
from dataclasses import replace

from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.search import fast, paper, stages
from mtl_search.search.bracket import Bracket
from mtl_search.spec.study import Study


def tune_method(bracket: Bracket, study: Study, method: str, tasks: Sequence[str]) -> RunConfig:
    if study.search.strategy == "given":
        return replace(stages.starting_run(study, method), **study.search.given[method].model_dump())
    if study.protocol == "fixed" and study.final_seeds and _has_one_candidate(study, method):
        return stages.starting_run(study, method)
    if study.search.strategy == "fast":
        return fast.tune_method(bracket, study, method, tasks)
    return paper.tune_method(bracket, study, method, tasks)


def tune_baseline(bracket: Bracket, study: Study, task: str) -> RunConfig:
    given = study.search.given if study.search.strategy == "given" else {}
    if settings := given.get(f"{SINGLE_TASK}/{task}", given.get(SINGLE_TASK)):
        run = replace(stages.starting_run(study, SINGLE_TASK, task), **settings.model_dump())
        return stages.line(bracket, [run], "given")
    return paper.tune_baseline(bracket, study, task)


def _has_one_candidate(study: Study, method: str) -> bool:
    search = study.search
    one_setting = len(search.lr) == 1 and search.weight_decay.grid == [search.weight_decay.start]
    return one_setting and not search.lines and method not in ("uw-so", "scalarization")
