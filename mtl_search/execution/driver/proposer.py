"""Asks an Optuna sampler for runs. The record keeps its answers, so only the driver ever does."""

import inspect
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler
from optuna.trial import TrialState

from mtl_search.core.entries import import_entry
from mtl_search.core.errors import InputError, SearchError
from mtl_search.core.run_config import RunConfig
from mtl_search.search.axes.base import Dimension
from mtl_search.search.sampling import Request
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.problems.base import absolute_entry
from mtl_search.spec.ranges import Range
from mtl_search.spec.search_space import SAMPLERS

_FIELD = "search.optuna.sampler"
_DRAWS_FOR_EACH_RUN = 20


class OptunaProposer:
    def __init__(self, loaded: LoadedStudy) -> None:
        self._sampling = sampling = loaded.study.search.optuna
        if str(loaded.folder) not in sys.path and sampling.sampler not in SAMPLERS:
            sys.path.append(str(loaded.folder))
        self._kind = import_entry(
            absolute_entry(SAMPLERS.get(sampling.sampler, sampling.sampler), loaded.folder), _FIELD
        )
        with _quiet():
            self._sampler(0)

    def __call__(self, request: Request) -> list[RunConfig]:
        try:
            with _quiet():
                return self._propose(request)
        except Exception as error:
            raise SearchError(
                f"{_FIELD}: {self._sampling.sampler} raised {type(error).__name__}: {error}"
            ) from error

    def _propose(self, request: Request) -> list[RunConfig]:
        space, dimensions = request.space, request.space.dimensions()
        distributions = {name: _distribution(each) for name, each in dimensions.items()}
        study = optuna.create_study(sampler=self._sampler(request.seed))
        for run, score in request.history:
            draw = space.draw(run)
            params = {
                name: draw[name] if isinstance(each, Range) else each.index(draw[name])
                for name, each in dimensions.items()
            }
            study.add_trial(
                optuna.trial.create_trial(params=params, distributions=distributions, value=score)
            )
        scores, cohort = dict(request.history), list[RunConfig]()
        for draws in range(_DRAWS_FOR_EACH_RUN * self._sampling.cohort):
            # Among few choices, a sampler that has settled repeats itself. Chance then finds what is left.
            if draws - len(cohort) == self._sampling.cohort:
                study.sampler = optuna.samplers.RandomSampler(request.seed)
            trial = study.ask(distributions)
            run = space.run({name: _value(each, trial.params[name]) for name, each in dimensions.items()})
            if run in scores or run in cohort:
                study.tell(trial, state=TrialState.FAIL)
            else:
                cohort.append(run)
            if len(cohort) == self._sampling.cohort:
                break
        return cohort

    def _sampler(self, seed: int) -> BaseSampler:
        # The first cohort is drawn at random, and the trials of one cohort should keep apart.
        wanted = {"seed": seed, "n_startup_trials": self._sampling.cohort, "constant_liar": True}
        taken = inspect.signature(self._kind).parameters
        keywords = {name: value for name, value in wanted.items() if name in taken}
        try:
            sampler = self._kind(**(keywords | self._sampling.options))
        except Exception as error:
            raise InputError(
                f"{_FIELD}: {self._sampling.sampler} cannot be made: {error}. See `search.optuna.options`."
            ) from None
        if not isinstance(sampler, BaseSampler):
            raise InputError(
                f"{_FIELD}: {self._sampling.sampler} must be a subclass of optuna.samplers.BaseSampler"
            )
        return sampler


def _distribution(dimension: Dimension) -> BaseDistribution:
    """Choices go by their place, as they may be lists or mappings."""
    if not isinstance(dimension, Range):
        return CategoricalDistribution(range(len(dimension)))
    if dimension.integer:
        return IntDistribution(round(dimension.low), round(dimension.high), log=dimension.log)
    return FloatDistribution(dimension.low, dimension.high, log=dimension.log)


def _value(dimension: Dimension, drawn: Any) -> Any:
    return dimension.rounded(drawn) if isinstance(dimension, Range) else dimension[drawn]


@contextmanager
def _quiet() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
