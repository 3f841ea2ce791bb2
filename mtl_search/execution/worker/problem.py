"""Loads a problem inside a worker."""

import hashlib
import importlib
import importlib.util
import inspect
import os
import platform
import random
import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mtl_search.core import pickled
from mtl_search.core.entries import entry_file, entry_module, import_entry, source_files
from mtl_search.core.errors import InputError
from mtl_search.core.methods import BUILT_IN, INSTALL_TORCHJD
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Directions, Host, ProblemInfo, ProblemSource, Trainer
from mtl_search.execution.devices import DEVICES_PER_RUN
from mtl_search.execution.worker.command.process import ScriptError
from mtl_search.execution.worker.command.trainer import CommandHost
from mtl_search.execution.worker.trial import TrialHost

_TRAINER_METHODS = ("train_epoch", "evaluate", "save", "load")
_VERSIONED = ("mtl-search", "torch", "torchvision", "numpy", "pandas", "scikit-learn")
_PACKAGE = Path(__file__).parents[2]


class LoadedProblem:
    """Any kind of problem, behind its `Host`. The user's code runs in the study's folder and can import from it."""

    def __init__(self, source: ProblemSource, heartbeat: Callable[[], None] = lambda: None) -> None:
        with suppress(OSError):
            os.chdir(source.folder)
        self._source = source
        self._classes = {run.method: run.method_class for run in source.methods if run.method_class}
        self._code_folders: list[Path] = []
        has_modules = any(
            entry_file(each) is None and not each.startswith("mtl_search.") for each in source.entries()
        )
        sys.path.insert(0 if has_modules else len(sys.path), source.folder)
        self._host: Host
        if source.uses_trial:
            function = None if source.command else self._import(source.entry, "problem.function")
            self._host = TrialHost(source, function, int(os.environ.get(DEVICES_PER_RUN, "1")))
        elif source.command is not None:
            self._host = CommandHost(source, heartbeat)
        elif source.metrics is not None:
            self._host = _UserLoop(
                source.entry, self._import(source.entry, "problem.trainer"), source.options, source.metrics
            )
        else:
            # By name, since this package must not import torch.
            importlib.import_module("mtl_search.training.devices").choose_repeatable_kernels()
            torch_host = importlib.import_module("mtl_search.probes.factory").ProbedHost
            self._host = torch_host(
                self._import(source.entry, "problem.factory"), source.options, source.training
            )
        for name, entry in self._classes.items():
            self._import(entry, f"methods: {name}")

    def describe(self) -> ProblemInfo:
        runs = self._methods_to_check()
        for run in runs:
            _check_packages(run.method)
        info = self._host.describe()
        for run in filter(_is_the_users, runs):
            importlib.import_module("mtl_search.weighting.rehearse").check_method(run, list(info.metrics))
        facts = self._host.probe(self._source) if self._source.methods else info.facts
        return replace(info, code=self._digests(), versions=_versions(), facts=facts)

    def trainer(self, run: RunConfig, device: str) -> Trainer:
        run = replace(run, method_class=self._classes.get(run.method), definitions=self._source.definitions)
        return self._host.trainer(run, device)

    def _import(self, entry: str, field: str) -> Any:
        if file := entry_module(entry, field).__file__:
            self._code_folders.append(Path(file).resolve().parent)
        return import_entry(entry, field)

    def _methods_to_check(self) -> list[RunConfig]:
        """A loop of the user's own need not use our classes, or torch."""
        is_ours = self._source.metrics is None or "mtl_search.weighting" in sys.modules
        return [
            run for run in self._source.methods if run.method_class or (is_ours and run.method in BUILT_IN)
        ]

    def _digests(self) -> dict[str, str]:
        """Of the entries' files and the neighbours that they have imported."""
        folder, command = Path(self._source.folder), self._source.command
        scripts = (source_files(entry, folder) for entry in (command.entries(folder) if command else ()))
        digests = {
            os.path.relpath(file, folder): _digest(code) for each in scripts for file, code in each.items()
        }
        homes = self._code_folders
        if (entry := entry_file(self._source.entry)) and entry.name == pickled.FILE:
            header = pickled.read_header(entry)
            digests, homes = header.digests, [*homes, *map(Path.resolve, header.folders(folder))]
        for module in list(sys.modules.values()):
            name = vars(module).get("__file__") if isinstance(module, ModuleType) else None
            if not isinstance(name, str) or not os.path.isabs(name):  # noqa: PTH117
                continue
            file = Path(os.path.realpath(name))
            home = next(filter(file.is_relative_to, homes), None)
            if home and not file.is_relative_to(_PACKAGE) and file.is_file():
                relative = file.relative_to(home)
                if not {"site-packages", "dist-packages"} & set(relative.parts):
                    digests[relative.as_posix()] = _digest(file.read_bytes())
        return dict(sorted(digests.items()))


class _UserLoop(Host):
    def __init__(
        self, name: str, make: Callable[..., Trainer], options: Mapping[str, Any], metrics: Directions
    ) -> None:
        self._make, self._options, self._metrics = make, options, metrics
        missing = [method for method in _TRAINER_METHODS if not hasattr(make, method)]
        if inspect.isclass(make) and missing:
            raise InputError(
                f"problem.trainer: {name} has no {', '.join(missing)}. A trainer needs all four methods."
            )
        try:
            inspect.signature(make).bind(None, "cpu", **options)
        except TypeError as error:
            raise InputError(
                f"problem.trainer: {name} cannot be called as (run, device, **options): {error}. "
                "Change `problem.options` or the trainer's parameters."
            ) from None

    def describe(self) -> ProblemInfo:
        return ProblemInfo(metrics=self._metrics)

    def trainer(self, run: RunConfig, device: str) -> Trainer:
        # A loop that forgets to seed itself must still not depend on what its worker ran before.
        random.seed(run.seed)
        np.random.seed(run.seed)
        if "torch" in sys.modules:
            sys.modules["torch"].manual_seed(run.seed)
        trainer = self._make(run, device, **deepcopy({**self._options, **run.options}))
        if "torch" in sys.modules:
            watched = importlib.import_module("mtl_search.probes.own_trainer").WatchedTrainer
            trainer = watched(trainer, list(self._metrics) if run.task is None else [run.task])
        return trainer


def _check_packages(method: str) -> None:
    if method in BUILT_IN and (
        missing := [name for name in BUILT_IN[method].packages if not find_spec(name)]
    ):
        raise InputError(f"methods: {method} needs {' and '.join(missing)}. Run `{INSTALL_TORCHJD}`.")


def _is_the_users(run: RunConfig) -> bool:
    """Whether the class, or any of its settings, comes from the study."""
    method = BUILT_IN.get(run.method)
    if method is None or run.method_options:
        return True
    return any(value not in method.grid.get(name, ()) for name, value in run.params.items())


def _digest(code: bytes) -> str:
    return hashlib.sha256(code).hexdigest()[:16]


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _VERSIONED:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def user_traceback(error: BaseException) -> str:
    """The traceback without our own frames above the code that raised."""
    if isinstance(error, ScriptError):
        return str(error)
    frames = error.__traceback__
    own = (str(_PACKAGE / "execution"), str(_PACKAGE / "store"), str(_PACKAGE / "trial"))
    while frames and frames.tb_next and frames.tb_frame.f_code.co_filename.startswith(own):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
