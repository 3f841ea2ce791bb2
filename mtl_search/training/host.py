"""A worker's loaded PyTorch problem."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from mtl_search.core.errors import InputError
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Direction, ProblemInfo
from mtl_search.probes.metrics import misused_metrics
from mtl_search.probes.refusals import refuse_missing_needs, refuse_unshared
from mtl_search.probes.samples import are_the_same, held_out, shared_samples
from mtl_search.probes.schedule import schedule_course
from mtl_search.probes.waits import wait_notes
from mtl_search.training.data.splits import Splits
from mtl_search.training.devices import selected
from mtl_search.training.fingerprints import outline, sample_digest
from mtl_search.training.prepared import PreparedProblem
from mtl_search.training.problem import Problem, Task
from mtl_search.training.seeding import CPU, reseed
from mtl_search.training.settings import LINES, Settings
from mtl_search.training.trainer import TorchTrainer
from mtl_search.training.validation import check_options, check_problem, check_settings

CACHED_PROBLEMS = 2
"""Each may hold a copy of the data: the study's own options, and one value of a line."""


@dataclass
class _Loaded:
    splits: Splits
    prepared: dict[tuple[torch.device, bool], PreparedProblem] = field(default_factory=dict)


class TorchHost:
    """The `Host` of a factory that returns a `Problem`."""

    def __init__(
        self, factory: Callable[..., Problem], options: Mapping[str, Any], training: Mapping[str, Any]
    ) -> None:
        self._factory = factory
        self._options = dict(options)
        self._is_built_in = getattr(getattr(factory, "func", factory), "__module__", "").startswith(
            "mtl_search."
        )
        self._training = {**training, "is_built_in": self._is_built_in}
        self._cache: dict[str, _Loaded] = {}

    def describe(self) -> ProblemInfo:
        loaded = self._load(self._options)
        problem, notes = loaded.splits.problem, loaded.splits.notes()
        settings = self._settings(self._training, loaded.splits)
        # Ours have no notes, so with a GPU they wait for the first trainer.
        if not (self._is_built_in and _has_gpu()):
            prepared = self._tried(loaded, settings)
            notes += prepared.notes
            if self._training.get("notes_waits") and not self._is_built_in:
                notes += wait_notes(prepared)
        with self._naming_the_factory():
            fingerprint = problem.fingerprint or outline(problem)
            sample = None if problem.fingerprint else sample_digest(loaded.splits)
        return ProblemInfo(
            metrics={name: _directions(task) for name, task in problem.tasks.items()},
            fingerprint=fingerprint,
            notes=(*problem.notes, *notes),
            sample=sample,
        )

    def examine(
        self, run: RunConfig, lines: Mapping[str, Sequence[Any]], methods: Sequence[RunConfig] = ()
    ) -> dict[str, Any]:
        """The facts for the diagnosis. `run` is any of the study's, and `methods` has one of each method."""
        loaded = self._load(self._options)
        splits, problem = loaded.splits, loaded.splits.problem
        settings = replace(self._settings(self._training, splits), most_batches=None)
        facts = dict(problem.facts)
        prepared = None if self._is_built_in else self._tried(loaded, settings)
        with self._naming_the_factory():
            # Our image sets are split by construction, and a table's rows may repeat.
            if not self._is_built_in or problem.facts:
                facts["shared_samples"] = shared_samples(splits)
            if prepared is not None:
                refuse_unshared(prepared, methods)
                refuse_missing_needs(prepared)
                facts["misused_metrics"] = misused_metrics(prepared)
                facts["schedule"] = schedule_course(problem, run, splits.steps_in_an_epoch(settings))
        facts["resplit"] = list(self._resplitting(splits, lines))
        return {name: fact for name, fact in facts.items() if fact}

    def _resplitting(self, splits: Splits, lines: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
        of_the_factory = {name: values for name, values in lines.items() if name in self._options}
        ours = held_out(splits) if of_the_factory else {}
        for name, values in of_the_factory.items():
            for value in (each for each in values if each != self._options[name]):
                theirs = held_out(self._build({**self._options, name: value}))
                if moved := [
                    place for place in ours if not are_the_same(ours[place], theirs.get(place, (0, [])))
                ]:
                    yield {"line": name, "value": value, "split": moved[0]}
                    break

    def trainer(self, run: RunConfig, device: str) -> TorchTrainer:
        options, training = dict(self._options), dict(self._training)
        for name, value in run.options.items():
            # A factory's own option of such a name stays the factory's. `batch_size` goes to both.
            if name == "batch_size" or (name in LINES and name not in options):
                training[name] = value
            if name not in LINES or name in options:
                options[name] = value
        loaded = self._load(options)
        settings = self._settings(training, loaded.splits)
        prepared = self._prepare(loaded, selected(device), settings)
        with self._naming_the_factory():
            return TorchTrainer(run, prepared, settings)

    def _load(self, options: Mapping[str, Any]) -> _Loaded:
        key = json.dumps(options, sort_keys=True, default=repr)
        loaded = self._cache.pop(key, None)
        if loaded is None:
            if len(self._cache) == CACHED_PROBLEMS:
                del self._cache[next(iter(self._cache))]
            loaded = _Loaded(self._build(options))
        self._cache[key] = loaded
        return loaded

    def _build(self, options: Mapping[str, Any]) -> Splits:
        with self._naming_the_factory():
            check_options(self._factory, options)
        reseed("factory")  # so that a random split is the same in every run and worker
        problem = self._factory(**options)
        with self._naming_the_factory():
            check_problem(problem)
            return Splits(problem)

    def _settings(self, training: Mapping[str, Any], splits: Splits) -> Settings:
        settings = Settings.read(training, splits.problem.batch_size)
        check_settings(settings, splits.problem)
        with self._naming_the_factory():
            splits.steps_in_an_epoch(settings)  # refuses an endless stream
        return settings

    def _tried(self, loaded: _Loaded, settings: Settings) -> PreparedProblem:
        """Before a run has named its device. A worker sees a CUDA device only if it is to use it, but any sees
        Apple's, which so is for a network that does not run on the CPU."""
        if torch.cuda.is_available():
            return self._prepare(loaded, selected("cuda"), settings)
        try:
            return self._prepare(loaded, CPU, settings)
        except RuntimeError:
            if not torch.backends.mps.is_available():
                raise
        return self._prepare(loaded, selected("mps"), settings)

    def _prepare(self, loaded: _Loaded, device: torch.device, settings: Settings) -> PreparedProblem:
        key = (device, settings.mixed_precision)
        if key not in loaded.prepared:
            with self._naming_the_factory():
                loaded.prepared[key] = PreparedProblem(loaded.splits, device, mixed_precision=key[1])
        return loaded.prepared[key]

    @contextmanager
    def _naming_the_factory(self) -> Iterator[None]:
        """Begin a message about a user's problem with the file and function that made it."""
        try:
            yield
        except InputError as error:
            code = getattr(self._factory, "__code__", None)
            if code is None or self._is_built_in:
                raise
            raise InputError(f"{code.co_filename}:{code.co_name}: {error}") from None


def _has_gpu() -> bool:
    return torch.cuda.is_available() or torch.backends.mps.is_available()


def _directions(task: Task) -> dict[str, Direction]:
    return {name: "min" if name in task.minimize else "max" for name in (*task.minimize, *task.maximize)}
