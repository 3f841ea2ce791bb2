"""`strategy: optuna`: a sampler proposes all settings together, a cohort at a time.

Each cohort is proposed from the whole results of those before, and from nothing else. So the order in which runs
arrive makes no difference, and more `trials` only add to the end.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from mtl_search.core.digest import json_digest
from mtl_search.core.methods import Method
from mtl_search.core.records import UNSCORED
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import OVER_LIMITS
from mtl_search.search.axes.base import Dimension
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import Bracket, NoWinner
from mtl_search.search.by_method import Baselines, ByMethod
from mtl_search.search.grids import cut_after
from mtl_search.search.sampling import Request
from mtl_search.search.stages import SAMPLE
from mtl_search.spec.ranges import Range
from mtl_search.spec.search_space import Search
from mtl_search.spec.section import error_at


class Optuna(ByMethod):
    samples = True

    def validate(self) -> None:
        if any(
            each.axis == "ladder" and self.study.temperatures(each) == "auto"
            for each in self.methods().values()
        ):
            message = "a sampler needs a range in place of `auto`, such as {low: 0.1, high: 100, log: true}"
            raise error_at("search", "temperature", message=message)

    def unpruned(self) -> Search:
        search = self.study.search
        return search.model_copy(update={"prune": search.prune.model_copy(update={"methods": []})})

    def tune(self, bracket: Bracket, space: Space, baselines: Baselines) -> RunConfig:
        sampling, prune = self.study.search.optuna, self.study.search.prune
        dimensions = [(name, _describe(each)) for name, each in space.dimensions().items()]
        asked = {
            "from": space.start.key,
            "space": dimensions,
            "sampler": [sampling.sampler, sampling.options],
        }
        goal = self.study.goal.question_fields(space.start.task, baselines.reference)
        scores: list[tuple[RunConfig, float]] = []
        winners: list[RunConfig] = []
        requests: list[Request] = []
        for number, first in enumerate(range(0, sampling.trials, sampling.cohort)):
            known = json_digest([(run.key, score) for run, score in scores])[:16]
            question = json.dumps(
                {**asked, "cohort": [number, sampling.cohort], "history": known}, sort_keys=True
            )
            seed = int(json_digest([self.study.seed, number])[:7], 16)
            told = _without_the_jump(scores) if "limits" in goal else scores
            requests.append(Request(space, _made_finite(told), seed, tuple(requests)))
            # A whole cohort even where fewer are needed, so that raising `trials` keeps the first ones.
            cohort = bracket.proposed(question, requests[-1], SAMPLE)
            if not (cohort := cohort[: sampling.trials - first]):
                break
            keep = prune.keep if prune.methods != [] else len(cohort)
            cut = {
                "cohort": [run.key for run in cohort],
                "cut": [prune.at, keep],
                "reference": baselines.reference,
                **goal,
            }
            with suppress(NoWinner):
                find = partial(self._best_of, bracket, space.method, cohort, keep)
                winners.append(bracket.decide(json.dumps(cut, sort_keys=True), find))
            # A pruned run counts with its score at the cut, since not every sampler learns from pruned trials.
            scores += [(run, bracket.score(run, bracket.needs[run.key].until)) for run in cohort]
        return bracket.best(winners)

    def _best_of(self, bracket: Bracket, method: Method, cohort: list[RunConfig], keep: int) -> RunConfig:
        epochs, kept = self.study.epochs, cohort
        if len(cohort) > keep:
            cut = cut_after(method.warm_up if method.grid else 0, self.study.search.prune.at, epochs)
            bracket.train(cohort, cut, SAMPLE)
            kept = bracket.ranked(cohort, cut)[:keep]
            bracket.prune(run for run in cohort if run not in kept)
        bracket.train(kept, epochs, SAMPLE)
        return bracket.best(kept)


def _describe(each: Dimension) -> Any:
    return [each.low, each.high, each.log, bool(each.integer)] if isinstance(each, Range) else {"of": each}


def _without_the_jump(scores: Sequence[tuple[RunConfig, float]]) -> list[tuple[RunConfig, float]]:
    """Runs over the limits follow right after the worst within them, so that a sampler can fit the values."""
    worst = max((score for _, score in scores if score < OVER_LIMITS), default=0.0)
    return [(run, score - OVER_LIMITS + worst if score >= OVER_LIMITS else score) for run, score in scores]


def _made_finite(scores: Sequence[tuple[RunConfig, float]]) -> list[tuple[RunConfig, float]]:
    """A lost run counts as a little worse than the worst."""
    sound = [score for _, score in scores if score < UNSCORED] or [0.0]
    worst = max(sound) + 0.1 * (max(sound) - min(sound) or 1.0)
    return [(run, min(score, worst)) for run, score in scores]
