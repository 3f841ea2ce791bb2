"""Runs a study's search on local workers or a Dask cluster."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from mtl_search.analysis.results import TimedResults, timed_results
from mtl_search.analysis.start import with_its_start
from mtl_search.core.errors import InputError, Interrupted, SearchError
from mtl_search.core.trainer import ProblemInfo
from mtl_search.execution import cluster
from mtl_search.execution.driver.opening import as_it_began
from mtl_search.execution.driver.session import Session
from mtl_search.execution.driver.stopping import Stop, parse_duration
from mtl_search.execution.executor import Executor
from mtl_search.execution.local.executor import LocalExecutor
from mtl_search.execution.placing import check_devices_per_run, place_study
from mtl_search.report.progress import Progress
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.task_checks import check_without_loading
from mtl_search.store.folder import SearchFolder
from mtl_search.tracking.observer import OnEpoch, Tracked


@dataclass(frozen=True)
class Flags:
    """The flags of `mtl-search run`, and the further arguments of `mtl_search.run`."""

    workers: int | None
    devices: str | Sequence[str] | None
    scheduler: str | None
    storage: str | None
    max_time: str | float | None
    retry_failed: bool
    tensorboard: bool
    on_epoch: OnEpoch | None = None
    client: Any = None
    quiet: bool = False


def run_search(loaded: LoadedStudy, out: str | PathLike[str] | None, flags: Flags) -> TimedResults:
    stop = Stop(None if flags.max_time is None else parse_duration(flags.max_time))
    loaded = with_its_start(loaded)
    check_without_loading(loaded)
    check_devices_per_run(loaded)
    folder = SearchFolder(default_folder(loaded.study.name) if out is None else out)
    loaded = as_it_began(folder, loaded)
    dask = flags.scheduler if flags.client is None else flags.client
    if dask is not None and (flags.workers is not None or flags.devices is not None):
        raise InputError(
            "--workers and --devices place local workers. A Dask cluster brings its own: drop them."
        )
    execution = loaded.study.execution

    def start_executor(known: ProblemInfo | None) -> Executor:
        if dask is None:
            return LocalExecutor(loaded.source(), placements, execution.silence_seconds, progress.warn)
        return cluster.connect(dask, loaded.source(), execution, progress, known)

    with closing(Progress(quiet=flags.quiet)) as progress:
        for note in loaded.notes:
            progress.note(note)
        placements = place_study(loaded, flags.devices, flags.workers, progress.warn) if dask is None else []
        session = Session(
            loaded=loaded,
            folder=folder,
            start_executor=start_executor,
            observer=Tracked(progress, folder, flags.tensorboard, flags.on_epoch),
            stop=stop,
            storage=flags.storage,
            retry_failed=flags.retry_failed,
        )
        try:
            found = timed_results(session.run())
        except (Interrupted, SearchError) as error:
            error.args = (f"{error}\n{_how_to_resume(folder, flags)}",)
            raise
    _require_a_result(found)
    return found


def default_folder(name: str) -> Path:
    return Path("runs") / (re.sub(r"[^\w.-]+", "-", name).strip(".-") or "search")


def _how_to_resume(folder: SearchFolder, flags: Flags) -> str:
    if not folder.holds_a_search():
        return "Nothing has been trained yet. Run the same command to start again."
    words = []
    for name in ("workers", "devices", "scheduler"):
        if (value := getattr(flags, name)) is not None:
            words += [f"--{name}", str(value) if isinstance(value, int | str) else ",".join(value)]
    return f"Resume with: {folder.resume_command(*words)}"


def _require_a_result(found: TimedResults) -> None:
    scored = (
        each["test_delta_m"] if found["final_seeds"] else each["best"] for each in found["methods"].values()
    )
    if not found["finished"] or not (found["comparison"]["choice"] if "budget" in found else any(scored)):
        first_error = [failed["error"] for failed in found["failed"][:1]]
        raise SearchError("\n".join(["the search ended without a result.", *found["warnings"], *first_error]))
