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

from mtl_search.core.entries import entry_file, entry_module, import_entry
from mtl_search.core.errors import InputError
from mtl_search.core.methods import BUILT_IN
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import Directions, Host, ProblemInfo, ProblemSource, Trainer

_TRAINER_METHODS = ("train_epoch", "evaluate", "save", "load")
_VERSIONED = ("mtl-search", "torch", "torchvision", "numpy", "pandas", "scikit-learn")
_PACKAGE = Path(__file__).parents[2]


class LoadedProblem:
    """The `Host` of any problem. The user's code runs in the study's folder and can import from it."""

    def __init__(self, source: ProblemSource) -> None:
        with suppress(OSError):
            os.chdir(source.folder)
        field = "problem.factory" if source.metrics is None else "problem.trainer"
        self._source = source
        self._classes = {run.method: run.method_class for run in source.methods if run.method_class}
        entries = {source.entry: field} | {entry: f"methods: {name}" for name, entry in self._classes.items()}
        has_modules = any(entry_file(each) is None and not each.startswith("mtl_search.") for each in entries)
        sys.path.insert(0 if has_modules else len(sys.path), source.folder)
        entry, *_ = (import_entry(*each) for each in entries.items())
        files = (entry_module(*each).__file__ for each in entries.items())
        self._code_folders = [Path(file).resolve().parent for file in files if file]
        self._host: Host
        if source.metrics is not None:
            self._host = _UserLoop(source.entry, entry, source.options, source.metrics)
        else:
            # By name, since this package must not import torch.
            torch_host = importlib.import_module("mtl_search.training.host").TorchHost
            self._host = torch_host(entry, source.options, source.training)

    def describe(self) -> ProblemInfo:
        self._check_methods()
        return replace(self._host.describe(), code=self._digests(), versions=_versions())

    def trainer(self, run: RunConfig, device: str) -> Trainer:
        return self._host.trainer(replace(run, method_class=self._classes.get(run.method)), device)

    def _check_methods(self) -> None:
        """A loop of the user's own need not use our classes, or torch."""
        if (
            self._source.metrics is not None
            and not self._classes
            and "mtl_search.weighting" not in sys.modules
        ):
            return
        for run in self._source.methods:
            built_in = BUILT_IN.get(run.method)
            if built_in and (missing := [name for name in built_in.packages if not find_spec(name)]):
                raise InputError(
                    f"methods: {run.method} needs {' and '.join(missing)}. Install mtl-search's `gradients` extra."
                )

    def _digests(self) -> dict[str, str]:
        """Of the entries' files and the neighbours that they have imported."""
        digests = {}
        for module in list(sys.modules.values()):
            name = vars(module).get("__file__") if isinstance(module, ModuleType) else None
            if not isinstance(name, str) or not os.path.isabs(name):  # noqa: PTH117
                continue
            file = Path(os.path.realpath(name))
            folder = next(filter(file.is_relative_to, self._code_folders), None)
            if folder and not file.is_relative_to(_PACKAGE) and file.is_file():
                relative = file.relative_to(folder)
                if not {"site-packages", "dist-packages"} & set(relative.parts):
                    digests[relative.as_posix()] = hashlib.sha256(file.read_bytes()).hexdigest()[:16]
        return dict(sorted(digests.items()))


class _UserLoop:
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
        return self._make(run, device, **deepcopy({**self._options, **run.options}))


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _VERSIONED:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def user_traceback(error: BaseException) -> str:
    """The traceback without our own frames above the code that raised."""
    frames = error.__traceback__
    own = (str(_PACKAGE / "execution"), str(_PACKAGE / "store"))
    while frames and frames.tb_next and frames.tb_frame.f_code.co_filename.startswith(own):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
