"""A worker's loaded PyTorch problem."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from mtl_search.core.digest import json_digest
from mtl_search.core.errors import InputError, UnsuitableDevice
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Direction, Host, ProblemInfo
from mtl_search.training.data.splits import Splits
from mtl_search.training.devices import selected
from mtl_search.training.nested import raw_bytes, tensors
from mtl_search.training.network.building import make_network
from mtl_search.training.prepared import PreparedProblem
from mtl_search.training.problem import SPLITS, Guarantees, Problem, Task, stated_length
from mtl_search.training.seeding import CPU, reseed
from mtl_search.training.settings import LINES, Settings
from mtl_search.training.trainer import TorchTrainer
from mtl_search.training.validation import check_options, check_problem, check_settings

CACHED_PROBLEMS = 2
"""Each may hold a copy of the data: the study's own options, and one value of a line."""
_SAMPLES_OF_A_DATA_SET = 64


@dataclass
class _Loaded:
    splits: Splits
    prepared: dict[tuple[torch.device, bool], PreparedProblem] = field(default_factory=dict)


class TorchHost(Host):
    """Loads a factory's `Problem`, and makes its trainers."""

    def __init__(
        self, factory: Callable[..., Problem], options: Mapping[str, Any], training: Mapping[str, Any]
    ) -> None:
        self._factory = factory
        self._options = dict(options)
        self._training = dict(training)
        self._guarantees = Guarantees.of(factory)
        self._cache: dict[str, _Loaded] = {}

    def describe(self) -> ProblemInfo:
        loaded = self._load(self._options)
        problem, notes = loaded.splits.problem, loaded.splits.notes()
        settings = self._settings(self._training, loaded.splits)
        # Tested code needs no dry run yet, so a GPU is not started here for it.
        if not (self._guarantees.tested_code and _has_gpu()):
            notes += self._prepare_anywhere(loaded, settings).notes
        with self._naming_the_factory():
            fingerprint = problem.fingerprint or _shapes_digest(problem)
            sample = None if problem.fingerprint else _sample_digest(loaded.splits)
        metrics = {name: _directions(task) for name, task in problem.tasks.items()}
        notes = [*problem.notes, *notes]
        return ProblemInfo(metrics=metrics, fingerprint=fingerprint, notes=tuple(notes), sample=sample)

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
            return TorchTrainer(run, prepared, settings, self._guarantees)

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

    def _prepare_anywhere(self, loaded: _Loaded, settings: Settings) -> PreparedProblem:
        """For use before a run has named its device.

        A worker sees a CUDA device only if it is to use it. Every worker sees Apple's GPU, so that is tried last.
        """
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
        """Begin a message about the problem with the file and function that made it."""
        try:
            yield
        except InputError as error:
            code = getattr(self._factory, "__code__", None)
            if code is None or self._guarantees.tested_code or isinstance(error, UnsuitableDevice):
                raise
            raise InputError(f"{code.co_filename}:{code.co_name}: {error}") from None


def _has_gpu() -> bool:
    return torch.cuda.is_available() or torch.backends.mps.is_available()


def _directions(task: Task) -> dict[str, Direction]:
    return {name: "min" if name in task.minimize else "max" for name in (*task.minimize, *task.maximize)}


def _shapes_digest(problem: Problem) -> str:
    """The fingerprint of a problem that gives none: its splits' sizes and its network's shapes."""
    sizes = [
        {task: stated_length(data) for task, data in problem.data_sets(split).items()}
        if problem.has_data_by_task
        else problem.samples(split)
        for split in SPLITS
    ]
    parameters = make_network(problem, list(problem.tasks)).parameters()
    shapes = sorted(list(each.shape) for each in parameters if not nn.parameter.is_lazy(each))
    return json_digest([sizes, shapes])[:16]


def _sample_digest(splits: Splits) -> str:
    """Of a few samples, as all could take hours. It only warns: computed data can differ between processors."""
    digest = hashlib.sha256()
    for split in SPLITS:
        for source in splits.sources(split):
            reseed("fingerprint")
            for sample in source.few(_SAMPLES_OF_A_DATA_SET):
                for tensor in tensors(sample):
                    digest.update(raw_bytes(tensor))
    return digest.hexdigest()[:16]
