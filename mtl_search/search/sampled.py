"""`strategy: optuna`: a sampler proposes all settings together, a cohort at a time.

Each cohort is proposed from the whole results of those before, and from nothing else. So the order in which runs
arrive makes no difference, and more `trials` only add to the end.
"""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mtl_search.core.digest import json_digest
from mtl_search.core.records import UNSCORED
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import MetricValues
from mtl_search.search.bracket import Bracket, NoWinner
from mtl_search.search.grids import cut_epoch
from mtl_search.search.joint_space import Space
from mtl_search.spec.ranges import Range

SAMPLE = "sample"


class Request(NamedTuple):
    """A call for one cohort. `history` has each earlier run with its score, lower being better."""

    space: Space
    history: list[tuple[RunConfig, float]]
    seed: int


Proposer = Callable[[Request], list[RunConfig]]
"""Gives up to a cohort of runs that are not in the history."""


def tune(bracket: Bracket, space: Space, reference: MetricValues | None) -> RunConfig:
    study, sampling = space.study, space.study.search.optuna
    prune = study.search.prune
    dimensions = [
        (
            name,
            [each.low, each.high, each.log, bool(each.integer)] if isinstance(each, Range) else {"of": each},
        )
        for name, each in space.dimensions().items()
    ]
    asked = {"from": space.start.key, "space": dimensions, "sampler": [sampling.sampler, sampling.options]}
    history: list[tuple[RunConfig, float]] = []
    winners: list[RunConfig] = []
    for number, first in enumerate(range(0, sampling.trials, sampling.cohort)):
        known = json_digest([(run.key, score) for run, score in history])[:16]
        question = json.dumps(
            {**asked, "cohort": [number, sampling.cohort], "history": known}, sort_keys=True
        )
        request = Request(space, _with_finite_scores(history), int(json_digest([study.seed, number])[:7], 16))
        # A whole cohort even where fewer are needed, so that raising `trials` keeps the first ones.
        if not (cohort := bracket.proposed(question, request, SAMPLE)[: sampling.trials - first]):
            break
        keep = prune.keep if prune.methods != [] else len(cohort)
        cut = {"cohort": [run.key for run in cohort], "cut": [prune.at, keep], "reference": reference}
        with suppress(NoWinner):
            winners.append(
                bracket.decide(json.dumps(cut, sort_keys=True), partial(_cut, bracket, space, cohort, keep))
            )
        history += _scores(bracket, cohort)
    return bracket.best(winners)


def placeholders(request: Request) -> list[RunConfig]:
    """As many runs as a sampler could propose, for the plan."""
    size, start = request.space.study.search.optuna.cohort, request.space.start
    dimensions = request.space.dimensions().values()
    points = math.prod(math.inf if isinstance(each, Range) else len(each) for each in dimensions)
    numbers = range(len(request.history), int(min(points, len(request.history) + size)))
    return [replace(start, lr=1.0 + number) for number in numbers]


def _cut(bracket: Bracket, space: Space, cohort: Sequence[RunConfig], keep: int) -> RunConfig:
    epochs, kept = space.study.epochs, list(cohort)
    if len(cohort) > keep:
        warm_up = space.method.warm_up if space.method.grid else 0
        cut = min(epochs, warm_up + cut_epoch(space.study.search.prune.at, max(1, epochs - warm_up)))
        bracket.train(cohort, cut, SAMPLE)
        kept = bracket.ranked(cohort, cut)[:keep]
        bracket.prune(run for run in cohort if run not in kept)
    bracket.train(kept, epochs, SAMPLE)
    return bracket.best(kept)


def _scores(bracket: Bracket, cohort: Sequence[RunConfig]) -> list[tuple[RunConfig, float]]:
    """A pruned run counts with its score at the cut, since not every sampler learns from pruned trials."""
    return [(run, bracket.score(run, bracket.needs[run.key].until)) for run in cohort]


def _with_finite_scores(history: Sequence[tuple[RunConfig, float]]) -> list[tuple[RunConfig, float]]:
    """A lost run counts as a little worse than the worst."""
    sound = [score for _, score in history if score < UNSCORED] or [0.0]
    worst = max(sound) + 0.1 * (max(sound) - min(sound) or 1.0)
    return [(run, min(score, worst)) for run, score in history]
