"""The Python interface."""

import os
from collections.abc import Sequence
from typing import Any

from mtl_search.analysis.reading import read_search
from mtl_search.analysis.results import build_results, published
from mtl_search.result_types import Results
from mtl_search.running import Flags, run_search
from mtl_search.spec.loading import StudyLike, load_study
from mtl_search.store.folder import SearchFolder
from mtl_search.tracking.observer import OnEpoch


def run(
    study: StudyLike,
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
    tensorboard: bool = False,
    on_epoch: OnEpoch | None = None,
) -> Results:
    """Run a search, or resume the one in `out`, and return what `mtl-search results --json` prints.

    `study` is a file, a bundled study's name or a mapping; `out` defaults to `runs/<name>`. `client` is a Dask
    client, and `on_epoch` is called with an `EpochReport` for each epoch of each run.
    The other arguments are the flags of `mtl-search run`. Raises `InputError`, `SearchError` or
    `Interrupted`.
    """
    flags = Flags(
        workers, devices, scheduler, storage, max_time, retry_failed, tensorboard, on_epoch, client, quiet
    )
    return published(run_search(load_study(study, overrides), out, flags))


def results(folder: str | os.PathLike[str]) -> Results:
    """The results of the search in `folder`, finished or not."""
    return published(build_results(read_search(SearchFolder(folder))[1]))
