"""Turns the arguments of `tune` into a study, and runs it."""

import inspect
import os
import re
import shutil
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from mtl_search.analysis.reading import read_search
from mtl_search.analysis.results import timed_results
from mtl_search.api import run
from mtl_search.core import pickled
from mtl_search.core.entries import entry_file, entry_module
from mtl_search.core.errors import InputError, Interrupted
from mtl_search.result_types import Results
from mtl_search.running import default_folder
from mtl_search.spec.loading import load_study
from mtl_search.spec.problems.user import FunctionSpec
from mtl_search.spec.search_space import Search
from mtl_search.spec.section import suggest
from mtl_search.spec.study import Study
from mtl_search.store.folder import SearchFolder
from mtl_search.store.record import has_epochs
from mtl_search.tuning.pickling import write_function
from mtl_search.tuning.shown import ShownResults

if TYPE_CHECKING:
    from mtl_search.trial.trial import Trial

_FLAGS = [name for name, each in inspect.signature(run).parameters.items() if each.kind is each.KEYWORD_ONLY]


def tune(
    train: "Callable[[Trial], object] | str",
    *,
    metrics: Mapping[str, Mapping[str, str]],
    epochs: int,
    budget: float | str | None = None,
    out: str | os.PathLike[str] | None = None,
    **fields: Any,
) -> Results:
    """Find the best method and settings for `train(trial)`, or resume the search in `out`.

    `train` is a function, also of a script or a notebook, or `file.py:name`. `metrics` is
    `{task: {metric: "min" or "max"}}`. `budget` is a number of full runs, or a time such as "8h". `out` defaults to
    `runs/<name>`. Further keywords are fields of a study, of its `search` or of its `problem`, or arguments of
    `mtl_search.run`. Returns what `run` does, in a dict that displays as a table.
    """
    if any(frame.f_code is entry_module.__code__ for frame, _ in traceback.walk_stack(None)):
        raise InputError(
            "a worker imported a file that calls `tune` at its top level. Put that call under "
            '`if __name__ == "__main__":`, or give `tune` a function that is defined in the same file.'
        )
    if not isinstance(train, str) and not callable(train):
        raise InputError(f"tune: expected a function of a trial, or `file.py:name`, found {train!r:.60}")
    flags = {name: fields.pop(name) for name in _FLAGS if name in fields}
    name = _name(train)
    study = _study(name, {"metrics": metrics, "epochs": epochs, "budget": budget, **fields})
    study["problem"]["function"] = train if isinstance(train, str) else f"{pickled.FILE}:{name}"
    # Before the function is pickled, which may take long.
    checked = load_study(study, flags.get("overrides", ())).study
    folder = SearchFolder(default_folder(checked.name) if out is None else out)
    with _entry(train, name, folder, quiet=flags.get("quiet", False)) as entry:
        study["problem"]["function"] = entry
        try:
            run(study, folder.shown, **flags)
        except Interrupted as error:
            message = f"{error}\nCalling `tune` again goes on from here too."
            raise Interrupted(message, error.exit_status) from None
    return cast(Results, ShownResults(timed_results(read_search(folder)[1])))


def _name(train: object) -> str:
    while isinstance(train, partial):
        train = train.func
    name = train if isinstance(train, str) else getattr(train, "__name__", type(train).__name__)
    return re.sub(r"\W", "", name.rpartition(":")[2]) or "train"


def _study(name: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    """With each keyword in the section that has such a field."""
    given = {key: value for key, value in fields.items() if value is not None}
    if not isinstance(search := given.pop("search", {}), Mapping):
        raise InputError(f"tune: search: expected a dict of fields, found {search!r:.60}")
    study: dict[str, Any] = {"name": name, "problem": {}, "search": {"strategy": "portfolio", **search}}
    sections = {
        **dict.fromkeys(Search.model_fields, study["search"]),
        **{key: study["problem"] for key in FunctionSpec.model_fields if key != "function"},
        **{key: study for key in Study.model_fields if key != "problem"},
    }
    for key, value in given.items():
        if key not in sections:
            raise InputError(f"tune: unknown keyword `{key}`. {suggest(key, [*sections, 'out', *_FLAGS])}")
        if key in search:
            raise InputError(f"tune: `{key}` is given twice, by itself and in `search`. Remove one.")
        sections[key][key] = value
    return study


@contextmanager
def _entry(
    train: Callable[..., object] | str, name: str, folder: SearchFolder, *, quiet: bool
) -> Iterator[str]:
    """Each call writes a file of its own, so that one that is refused leaves the search its function."""
    if isinstance(train, str):
        yield train
        return
    folder.check_usable()
    file = folder.path / "function" / uuid.uuid4().hex[:8] / pickled.FILE
    new_folders = [each for each in file.parents if not os.path.lexists(each)]
    try:
        write_function(train, name, file)
        if quiet and has_epochs(folder.record_file) and (earlier := _function_file(folder)):
            _warn_of_edits(earlier, file)
        yield f"{file}:{name}"
    finally:
        is_taken = _function_file(folder) == file
        for each in list(file.parents[1].glob(f"*/{pickled.FILE}")):
            if (each == file) != is_taken:
                shutil.rmtree(each.parent, ignore_errors=True)
        for each in new_folders:
            with suppress(OSError):
                each.rmdir()


def _function_file(folder: SearchFolder) -> Path | None:
    problem = folder.read().loaded.study.problem if folder.holds_a_search() else None
    return entry_file(problem.function) if isinstance(problem, FunctionSpec) else None


def _warn_of_edits(earlier: Path, file: Path) -> None:
    """`quiet` hides the search's own warning, but old runs must not pass for those of other code."""
    with suppress(InputError):
        before, now = pickled.read_header(earlier), pickled.read_header(file)
        if before.name == now.name and before.digests != now.digests:
            message = "your code has changed since this search last ran. Its old runs are kept."
            warnings.warn(message, stacklevel=5)
