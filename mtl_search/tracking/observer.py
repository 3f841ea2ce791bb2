"""Feeds the streams from the driver's updates. Nothing that goes wrong in one harms the search."""

import traceback
from collections.abc import Callable
from importlib.util import find_spec

from mtl_search.core.errors import InputError, Interrupted
from mtl_search.execution.driver.session import Observer
from mtl_search.search.state import SearchState
from mtl_search.store.folder import SearchFolder
from mtl_search.tracking.stream import EpochReport, Stream

OnEpoch = Callable[[EpochReport], object]


class Tracked:
    """Another observer, with the trackers added."""

    def __init__(
        self, observer: Observer, folder: SearchFolder, tensorboard: bool, on_epoch: OnEpoch | None
    ) -> None:
        self._observer, self._on_epoch = observer, on_epoch
        self.note, self.warn = observer.note, observer.warn
        self._streams: dict[str, Stream] = {}
        self._failed: set[str] = set()
        if tensorboard:
            if not find_spec("tensorboard"):
                raise InputError("--tensorboard needs TensorBoard. Run `pip install tensorboard`.")
            from mtl_search.tracking.tensorboard import EventFiles

            place = folder.path / "tensorboard"
            cursor, sink = place / "written.json", EventFiles(place).write
            self._streams["--tensorboard"] = Stream(folder.record_file, cursor, sink, repeats_rescored=True)
        if on_epoch is not None:
            if not callable(on_epoch):
                raise InputError(f"on_epoch: expected a function of one EpochReport, found {on_epoch!r:.60}")
            cursor = folder.path / "on_epoch.json"
            self._streams["on_epoch"] = Stream(folder.record_file, cursor, self._call, repeats_rescored=False)

    def update(self, state: SearchState, workers: int) -> None:
        self._observer.update(state, workers)
        for name, stream in self._streams.items():
            try:
                stream.update(state)
            except OSError:
                self._warn_once(name)

    def _call(self, reports: list[EpochReport], sent: int) -> None:
        assert self._on_epoch is not None
        for report in reports[sent:]:
            try:
                self._on_epoch(report)
            except Interrupted:
                raise
            except (Exception, SystemExit):
                self._warn_once("on_epoch")

    def _warn_once(self, name: str) -> None:
        if name not in self._failed:
            self._failed.add(name)
            self.warn(
                f"{name} failed. The search goes on, and further errors are not shown.\n{traceback.format_exc()}"
            )
