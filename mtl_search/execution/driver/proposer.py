"""Asks an Optuna sampler for runs. The record keeps its answers, so only the driver ever does.

A sampler may keep state anywhere: in itself, its study or its trials. So each method and baseline has one sampler
and one study for all its cohorts, and a resume rebuilds them by asking and telling the recorded cohorts again.
"""

import inspect
import math
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import optuna
from optuna import samplers
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState

from mtl_search.core.entries import import_entry
from mtl_search.core.errors import InputError, SearchError
from mtl_search.core.run_config import RunConfig
from mtl_search.search.axes.base import Dimension
from mtl_search.search.axes.space import Space
from mtl_search.search.sampling import Request
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.problems.base import absolute_entry
from mtl_search.spec.ranges import Range
from mtl_search.spec.search_space import SAMPLERS, Sampling

_FIELD = "search.optuna.sampler"
_DRAWS_FOR_EACH_RUN = 20
_SMALLEST_GENERATION = 6
# These learn from params and scores alone. They are made anew for each cohort, which spares a resume the replay.
_STATELESS = (samplers.TPESampler, samplers.GPSampler, samplers.RandomSampler)


class OptunaProposer:
    def __init__(self, loaded: LoadedStudy) -> None:
        self._sampling, self._folder = loaded.study.search.optuna, loaded.folder
        self._studies: dict[RunConfig, _Study] = {}
        with _quiet():
            self._is_stateless = type(self._sampler(self._sampling, 0, {})) in _STATELESS

    def __call__(self, request: Request) -> list[RunConfig]:
        try:
            with _quiet():
                if not request.history:
                    self._rehearse(request)
                return self._study_before(request).ask_cohort(request.seed)
        except InputError:
            raise
        except Exception as error:
            message = f"{_FIELD}: {self._sampling.sampler} raised {type(error).__name__}: {error}"
            if request.history:
                raise SearchError(message) from error
            fix = "Choose another sampler, or change its options or the values that are searched."
            raise InputError(f"{message.rstrip('.')}. {fix}") from error

    def _rehearse(self, request: Request) -> None:
        """Most samplers begin at random. Made-up scores show, before any training, whether one can go on."""
        study = self._new_study(request)
        study.tell_cohort({run: 1.0 + place for place, run in enumerate(study.ask_cohort(request.seed))})
        if not study.is_stopped:
            study.ask(study.distributions)

    def _study_before(self, request: Request) -> "_Study":
        """A study that has been told all of the request's history."""
        if self._is_stateless:
            study = self._new_study(request)
            study.tell_cohort(dict(request.history))
            return study
        requests = [*request.earlier, request]
        told = dict(request.history[: len(request.earlier[-1].history)]) if request.earlier else None
        # A lost run's score follows the worst one. A study that was told another is rebuilt, as a resume would.
        if (kept := self._studies.get(request.space.start)) and kept.scores == told:
            kept.tell_cohort(dict(request.history[len(kept.scores) :]))
            return kept
        study = self._studies[request.space.start] = self._new_study(requests[0])
        for asked, following in pairwise(requests):
            study.ask_cohort(asked.seed)
            study.tell_cohort(dict(request.history[len(asked.history) : len(following.history)]))
        return study

    def _new_study(self, request: Request) -> "_Study":
        distributions = {name: _distribution(each) for name, each in request.space.dimensions().items()}
        sampler = self._sampler(self._sampling, request.seed, distributions)
        return _Study(sampler, request.space, distributions, self._sampling)

    def _sampler(
        self, sampling: Sampling, seed: int, distributions: Mapping[str, BaseDistribution]
    ) -> samplers.BaseSampler:
        name, cohort = sampling.sampler, self._sampling.cohort
        if str(self._folder) not in sys.path and name not in SAMPLERS:
            sys.path.append(str(self._folder))
        kind = import_entry(absolute_entry(SAMPLERS.get(name, name), self._folder), _FIELD)
        # The first cohort is drawn at random, and the trials of one cohort should keep apart.
        wanted: dict[str, Any] = {"seed": seed, "n_startup_trials": cohort, "constant_liar": True}
        if is_optunas := kind in vars(samplers).values():
            # Trials that are proposed for a generation that is already full would teach nothing.
            generation = cohort * math.ceil(_SMALLEST_GENERATION / cohort)
            wanted |= {"population_size": generation, "popsize": generation, "base_sampler": "tpe"}
        taken = inspect.signature(kind).parameters
        keywords = {key: value for key, value in wanted.items() if key in taken}
        keywords |= sampling.options
        try:
            if kind is samplers.GridSampler:
                keywords["search_space"] = _grid(keywords.get("search_space", {}), distributions)
            for key in {"base_sampler", "independent_sampler"} & keywords.keys() if is_optunas else ():
                if inner := keywords[key]:
                    inner = Sampling.model_validate({"sampler": inner} if isinstance(inner, str) else inner)
                    keywords[key] = self._sampler(inner, seed, distributions)
            sampler = kind(**keywords)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{_FIELD}: {name} cannot be made: {error}. See `search.optuna.options`."
            ) from None
        if not isinstance(sampler, samplers.BaseSampler):
            raise InputError(f"{_FIELD}: {name} must be a subclass of optuna.samplers.BaseSampler")
        if isinstance(sampler, samplers.CmaEsSampler) and not find_spec("cmaes"):
            raise InputError(f"{_FIELD}: {name} needs the package cmaes. Run `pip install cmaes`.")
        return sampler


class _Study(optuna.Study):
    """A study in memory that is asked and told in cohorts of runs."""

    def __init__(
        self,
        sampler: samplers.BaseSampler,
        space: Space,
        distributions: dict[str, BaseDistribution],
        sampling: Sampling,
    ) -> None:
        storage = optuna.storages.InMemoryStorage()
        super().__init__(optuna.create_study(storage=storage).study_name, storage, sampler)
        self.distributions, self.is_stopped = distributions, False
        self.scores: dict[RunConfig, float] = {}
        self._space, self._dimensions, self._sampling = space, space.dimensions(), sampling
        self._running: dict[RunConfig, optuna.Trial] = {}

    def stop(self) -> None:
        """A sampler calls this when it has tried all its points."""
        self.is_stopped = True

    def ask_cohort(self, seed: int) -> list[RunConfig]:
        size, is_stateless = self._sampling.cohort, type(self.sampler) in _STATELESS
        # Evolution often repeats a parent, and has not settled for that.
        most_repeats = size if is_stateless else size * _DRAWS_FOR_EACH_RUN // 2
        cohort: list[RunConfig] = []
        source: optuna.Study = self
        for draws in range(_DRAWS_FOR_EACH_RUN * size):
            if len(cohort) == size or self.is_stopped:
                break
            # Among few choices, a sampler that has settled repeats itself. Chance then finds what is left.
            if draws - len(cohort) == most_repeats:
                source = optuna.create_study(sampler=self._chance(seed))
            trial = source.ask(self.distributions)
            run = self._space.run({name: self._value(name, each) for name, each in trial.params.items()})
            if run in self.scores and not is_stateless:
                source.tell(trial, self.scores[run])
            elif run in self.scores or run in cohort:
                source.tell(trial, state=TrialState.FAIL)
            else:
                cohort.append(run)
                if source is self:
                    self._running[run] = trial
        return cohort

    def tell_cohort(self, scores: Mapping[RunConfig, float]) -> None:
        """The runs may be others than were asked, if an earlier release or a sampler with no seed proposed them.

        They then take over the trials that are left, in which the sampler has noted such things as a generation.
        """
        spare = [trial for run, trial in self._running.items() if run not in scores]
        for run, score in scores.items():
            if (trial := self._running.get(run)) is None and spare:
                trial = spare.pop(0)
                for name, value in self._params(run).items():
                    each = self.distributions[name]
                    self._storage.set_trial_param(trial._trial_id, name, each.to_internal_repr(value), each)
            if trial is None:
                params, distributions = self._params(run), self.distributions
                self.add_trial(optuna.create_trial(params=params, distributions=distributions, value=score))
            else:
                self.tell(trial, score)
        for trial in spare:
            self.tell(trial, state=TrialState.FAIL)
        self.scores |= scores
        self._running = {}

    def _chance(self, seed: int) -> samplers.BaseSampler:
        fixed = self.sampler._fixed_params if isinstance(self.sampler, samplers.PartialFixedSampler) else {}
        return samplers.PartialFixedSampler(fixed, samplers.RandomSampler(seed))

    def _params(self, run: RunConfig) -> dict[str, Any]:
        draw = self._space.draw(run)
        return {
            name: draw[name] if isinstance(each, Range) else _labels(each)[each.index(draw[name])]
            for name, each in self._dimensions.items()
        }

    def _value(self, name: str, drawn: Any) -> Any:
        if not isinstance(dimension := self._dimensions[name], Range):
            return dimension[_labels(dimension).index(drawn)]
        _check_within(name, drawn, self.distributions[name])
        return dimension.rounded(drawn)


def _distribution(dimension: Dimension) -> BaseDistribution:
    if not isinstance(dimension, Range):
        return CategoricalDistribution(_labels(dimension))
    if dimension.integer:
        return IntDistribution(round(dimension.low), round(dimension.high), log=dimension.log)
    return FloatDistribution(dimension.low, dimension.high, log=dimension.log)


def _labels(choices: list[Any]) -> list[Any]:
    """Choices that Optuna cannot hold or tell apart, such as lists, go by their place."""
    are_plain = all(isinstance(each, int | float | str | None) for each in choices)
    return choices if are_plain and len(set(choices)) == len(choices) else list(range(len(choices)))


def _grid(given: Mapping[str, Any], distributions: Mapping[str, BaseDistribution]) -> dict[str, Any]:
    """The part of a user's grid that one method has. A list in the study is a grid already."""
    grid = {name: each.choices for name, each in distributions.items() if hasattr(each, "choices")}
    for name in distributions.keys() & given.keys():
        grid[name] = given[name]
        for value in given[name]:
            _check_within(name, value, distributions[name])
    return grid


def _check_within(name: str, value: Any, distribution: BaseDistribution) -> None:
    """Optuna only warns of a given value that is out of range, and rounding would move it to the edge."""
    number = distribution.to_internal_repr(value)
    if isinstance(distribution, FloatDistribution | IntDistribution):
        nearest = min(max(number, distribution.low), distribution.high)
        if not math.isclose(number, nearest):
            raise ValueError(f"{name}={value} is outside {distribution.low:g} to {distribution.high:g}")


@contextmanager
def _quiet() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
