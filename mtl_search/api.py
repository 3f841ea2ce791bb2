"""The Python interface."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import Any

from mtl_search.analysis.reading import read_state
from mtl_search.analysis.results import Results, build_results
from mtl_search.core.errors import InputError, Interrupted, SearchError
from mtl_search.execution.devices import place_workers
from mtl_search.execution.driver.session import Session
from mtl_search.execution.driver.stopping import Stop, parse_duration
from mtl_search.execution.executor import Executor
from mtl_search.execution.local.executor import LocalExecutor
from mtl_search.report.progress import Progress
from mtl_search.spec.loading import LoadedStudy, StudyLike, load_study
from mtl_search.spec.task_checks import check_without_loading
from mtl_search.store.folder import SearchFolder


def run(
    study: StudyLike | LoadedStudy,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    devices: str | Sequence[str] | None = None,
    scheduler: str | None = None,
    client: Any = None,
    storage: str | None = None,
    overrides: Sequence[str] = (),
    max_time: str | float | None = None,
    retry_failed: bool = False,
    quiet: bool = False,
) -> Results:
    """Run a search, or resume the one in `out`, and return what `mtl-search results --json` prints.

    `study` is a file, a bundled study's name or a mapping; `out` defaults to `runs/<name>`. `client` is a Dask
    client, and the other arguments are the flags of `mtl-search run`. Raises `InputError`, `SearchError` or
    `Interrupted`.
    """
    stop = Stop(None if max_time is None else parse_duration(max_time))
    loaded = study if isinstance(study, LoadedStudy) else load_study(study, overrides)
    check_without_loading(loaded)
    folder = SearchFolder(default_folder(loaded.study.name) if out is None else out)
    cluster = scheduler if client is None else client
    if cluster is not None and (workers is not None or devices is not None):
        raise InputError(
            "--workers and --devices place local workers. A Dask cluster brings its own: drop them."
        )
    execution = loaded.study.execution
    placements = place_workers(devices, workers, execution.threads) if cluster is None else []

    def start_executor() -> Executor:
        if cluster is None:
            return LocalExecutor(loaded.source(), placements, execution.silence_seconds)
        executor: Executor = import_module("mtl_search.execution.cluster").connect(
            cluster, loaded.source(), execution, progress
        )
        return executor

    with closing(Progress(quiet=quiet)) as progress:
        session = Session(
            loaded=loaded,
            folder=folder,
            start_executor=start_executor,
            observer=progress,
            stop=stop,
            storage=storage,
            retry_failed=retry_failed,
        )
        try:
            found = build_results(session.run())
        except (Interrupted, SearchError) as error:
            flags = {"--workers": workers, "--devices": devices, "--scheduler": scheduler}
            error.args = (f"{error}\n{_how_to_resume(folder, flags)}",)
            raise
    _refuse_empty(found, loaded)
    return found


def results(folder: str | os.PathLike[str]) -> Results:
    """The results of the search in `folder`, finished or not."""
    return build_results(read_state(SearchFolder(folder)))


def default_folder(name: str) -> Path:
    return Path("runs") / (re.sub(r"[^\w.-]+", "-", name).strip(".-") or "search")


def _how_to_resume(folder: SearchFolder, flags: Mapping[str, int | str | Sequence[str] | None]) -> str:
    if not folder.holds_a_search():
        return "Nothing has been trained yet. Run the same command to start again."
    path = folder.path if str(folder.shown).startswith("-") else folder.shown
    words = ["mtl-search", "resume", str(path)]
    for flag, value in flags.items():
        if value is not None:
            words += [flag, str(value) if isinstance(value, int | str) else ",".join(value)]
    return f"Resume with: {shlex.join(words)}"


def _refuse_empty(found: Results, loaded: LoadedStudy) -> None:
    measure = "test_delta_m" if loaded.study.final_seeds else "best"
    if not found["finished"] or all(method[measure] is None for method in found["methods"].values()):
        first_error = [failed["error"] for failed in found["failed"][:1]]
        raise SearchError("\n".join(["the search ended without a result.", *found["warnings"], *first_error]))
