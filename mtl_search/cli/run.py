"""`run` and `resume`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mtl_search.cli import options
from mtl_search.cli.results import results
from mtl_search.cli.studies import load_with_notes


def run(
    study: options.StudyName,
    out: Annotated[Path | None, Option(metavar="DIR", help="The search folder. Default: runs/NAME.")] = None,
    workers: options.Workers = None,
    devices: options.Devices = None,
    scheduler: options.Scheduler = None,
    storage: options.Storage = None,
    overrides: options.Overrides = None,
    max_time: options.MaxTime = None,
    retry_failed: options.RetryFailed = False,
) -> None:
    """Run a study's search. Run it again to resume."""
    from mtl_search import api

    loaded = load_with_notes(study, overrides)
    folder = out or api.default_folder(loaded.study.name)
    api.run(
        loaded,
        folder,
        workers=workers,
        devices=devices,
        scheduler=scheduler,
        storage=storage,
        max_time=max_time,
        retry_failed=retry_failed,
    )
    results(folder)


def resume(
    folder: options.Folder,
    workers: options.Workers = None,
    devices: options.Devices = None,
    scheduler: options.Scheduler = None,
    storage: options.Storage = None,
    overrides: options.Overrides = None,
    max_time: options.MaxTime = None,
    retry_failed: options.RetryFailed = False,
) -> None:
    """Go on with the search in a folder, from the study that it holds."""
    from mtl_search import api
    from mtl_search.spec.loading import with_overrides
    from mtl_search.store.folder import SearchFolder

    api.run(
        with_overrides(SearchFolder(folder).read().loaded, overrides or ()),
        folder,
        workers=workers,
        devices=devices,
        scheduler=scheduler,
        storage=storage,
        max_time=max_time,
        retry_failed=retry_failed,
    )
    results(folder)
