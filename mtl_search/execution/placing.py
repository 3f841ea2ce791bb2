"""What a study asks of the devices that it trains on."""

from collections.abc import Callable, Sequence
from pathlib import Path

from mtl_search.core.entries import imported_names, source_files
from mtl_search.core.trainer import ProblemSource
from mtl_search.execution.devices import Placement, place_workers
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.problems.user import OwnLoopSpec

_BUILT_ON_TORCH = {"lightning", "pytorch_lightning", "accelerate", "transformers", "timm", "fastai", "ignite"}
_FROM_OUR_ENVIRONMENT = ("python", "python3", "torchrun", "accelerate")


def place_study(
    loaded: LoadedStudy, devices: str | Sequence[str] | None, workers: int | None, warn: Callable[[str], None]
) -> list[Placement]:
    check_devices_per_run(loaded)
    execution, source = loaded.study.execution, loaded.source()
    return place_workers(
        devices,
        workers,
        execution.threads,
        per_run=execution.devices_per_run,
        asks_torch=trains_with_our_torch(source),
        mixed_precision=source.training.get("mixed_precision", False),
        warn=warn,
    )


def check_devices_per_run(loaded: LoadedStudy) -> None:
    if loaded.study.execution.devices_per_run > 1 and not isinstance(loaded.study.problem, OwnLoopSpec):
        raise loaded.places.error(
            "execution",
            "devices_per_run",
            message="the built-in trainer uses one device for a run, and a search already fills every GPU with runs. "
            "Remove it, or train with a `problem.function`, `trainer` or `command` of your own.",
        )


def trains_with_our_torch(source: ProblemSource) -> bool:
    """Only then can this environment's torch test the cards. The user's code is read, not run."""
    if source.metrics is None:
        return True
    if source.command is not None and source.command.words[0] not in _FROM_OUR_ENVIRONMENT:
        return False
    try:
        files = [
            code for each in source.entries() for code in source_files(each, Path(source.folder)).values()
        ]
    except OSError:
        return False
    imported = {name for code in files for name in imported_names(code)}
    # An installed trainer has no files to read here.
    is_unknown = not files and source.command is None
    return is_unknown or any(name.startswith("torch") or name in _BUILT_ON_TORCH for name in imported)
