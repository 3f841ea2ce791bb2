"""`run` and `resume`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mtl_search.cli import options
from mtl_search.cli.results import print_table

Tensorboard = Annotated[bool, Option("--tensorboard", help="Also write every epoch to DIR/tensorboard.")]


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
    tensorboard: Tensorboard = False,
) -> None:
    """Run a study's search. Run it again to resume."""
    from mtl_search.running import Flags, run_search
    from mtl_search.spec.loading import load_study

    flags = Flags(workers, devices, scheduler, storage, max_time, retry_failed, tensorboard)
    print_table(run_search(load_study(study, overrides or ()), out, flags))


def resume(
    folder: options.Folder,
    workers: options.Workers = None,
    devices: options.Devices = None,
    scheduler: options.Scheduler = None,
    storage: options.Storage = None,
    overrides: options.Overrides = None,
    max_time: options.MaxTime = None,
    retry_failed: options.RetryFailed = False,
    tensorboard: Tensorboard = False,
) -> None:
    """Go on with the search in a folder, from the study that it holds."""
    from mtl_search.running import Flags, run_search
    from mtl_search.spec.loading import with_overrides
    from mtl_search.store.folder import SearchFolder

    flags = Flags(workers, devices, scheduler, storage, max_time, retry_failed, tensorboard)
    loaded = with_overrides(SearchFolder(folder).read().loaded, overrides or ())
    print_table(run_search(loaded, folder, flags))
