"""One `run` or `resume` of a search, from taking the folder's lock to releasing it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

from mtl_search.core.errors import InputError, SearchError
from mtl_search.core.trainer import ProblemInfo
from mtl_search.execution.driver import opening
from mtl_search.execution.driver.loop import Driver
from mtl_search.execution.driver.stopping import ForcedStop, Stop
from mtl_search.execution.driver.trial_views import TrialViews
from mtl_search.execution.driver.worker_checks import delete_leftovers
from mtl_search.execution.executor import Executor, Log
from mtl_search.search.state import SearchState
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.task_checks import check_tasks
from mtl_search.store import lock
from mtl_search.store.files import explaining_a_full_disk, is_disk_full
from mtl_search.store.folder import Manifest, SearchFolder
from mtl_search.store.record import RecordWriter

if TYPE_CHECKING:
    from mtl_search.store.optuna.mirror import OptunaMirror


class Observer(Log, Protocol):
    """Whoever watches a search."""

    def update(self, state: SearchState, workers: int) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Session:
    loaded: LoadedStudy
    folder: SearchFolder
    start_executor: Callable[[ProblemInfo | None], Executor]
    """Gets the problem as the folder has recorded it, or None for a new search."""
    observer: Observer
    stop: Stop
    storage: str | None = None
    retry_failed: bool = False

    def run(self) -> SearchState:
        folder = self.folder
        folder.check_usable()
        with (
            self.stop.listening(),
            explaining_a_full_disk(folder.path),
            _holding(folder),
            ExitStack() as stack,
        ):
            stored = folder.read() if folder.holds_a_search() else None
            # A search that has trained nothing yet may be replaced by any study.
            earlier = stored if opening.holds_results(folder) else None
            opening.refuse_changed_study(folder, earlier, self.loaded)
            if url := self.storage or (earlier.storage if earlier else None):
                _try_storage(url)
            delete_leftovers(folder)
            stack.callback(delete_leftovers, folder)
            executor = stack.enter_context(closing(self.start_executor(earlier.info if earlier else None)))
            # Optuna takes a second to import, so that is done while the workers start.
            from mtl_search.store.optuna.mirror import OptunaMirror

            manifest = self._prepare(stored, earlier, _describe(executor, self.stop))
            if stored is None:
                folder.write(replace(manifest, storage=None))
            writer = stack.enter_context(closing(RecordWriter(folder.record_file)))
            if stored is not None and earlier is None:
                opening.start_afresh(folder, stored, manifest, writer)
            url = self.storage or manifest.storage
            mirror = OptunaMirror(folder.optuna_file, url, manifest.search_id, self.loaded.study.name)
            stack.enter_context(self._closing_mirror(mirror, executor))
            folder.write(manifest)
            if self.retry_failed:
                writer.forget_failures()
            driver = Driver(
                folder=folder,
                manifest=manifest,
                writer=writer,
                executor=executor,
                log=self.observer,
                on_update=self._publisher(mirror),
                stop=self.stop,
            )
            driver.run()
            return driver.state

    def _publisher(self, mirror: "OptunaMirror") -> Callable[[SearchState, int], None]:
        """Passes each update on to `status`, to Optuna's storage and to the observer."""
        views, announced = TrialViews(), 0

        def publish(state: SearchState, workers: int) -> None:
            nonlocal announced
            lock.check_held(self.folder.path)
            if workers != announced:
                announced = workers
                lock.announce(self.folder.path, workers)
            mirror.show(views.changed(state))
            self.observer.update(state, workers)

        return publish

    def _prepare(self, stored: Manifest | None, earlier: Manifest | None, info: ProblemInfo) -> Manifest:
        from mtl_search.store.optuna.url import parse_url, without_password

        check_tasks(self.loaded, info.metrics)
        for note in info.notes:
            self.observer.note(note)
        now = self.loaded.study.execution.devices_per_run
        if earlier and (before := earlier.loaded.study.execution.devices_per_run) != now:
            self.observer.warn(
                f"execution.devices_per_run was {before} and is now {now}. The old runs are kept; if that changes "
                "the size of a step's batch, start anew with another --out."
            )
        manifest = opening.next_manifest(self.folder, earlier, self.loaded, info, self.observer)
        if earlier and self.loaded.study.rules.keeps_a_budget:
            opening.refuse_spent_budget(self.folder, manifest)
        if stored is not None:
            manifest = replace(manifest, search_id=stored.search_id, storage=stored.storage)
        if self.storage:
            manifest = replace(manifest, storage=without_password(parse_url(self.storage)))
        return manifest

    @contextmanager
    def _closing_mirror(self, mirror: "OptunaMirror", executor: Executor) -> Iterator[None]:
        try:
            yield
        except ForcedStop:
            mirror.abandon()
            raise
        except BaseException:
            executor.close()
            with suppress(SearchError):
                mirror.close()
            raise
        if reason := mirror.close():
            self.observer.warn(f"Optuna's storage is behind ({reason}). Resume to bring it up to date.")


def _try_storage(url: str) -> None:
    """A wrong URL should show now, not after a wait for the cluster's queue."""
    from mtl_search.store.optuna import storage as optuna_storage

    optuna_storage.close(optuna_storage.open_server(url))


def _describe(executor: Executor, stop: Stop) -> ProblemInfo:
    while (info := executor.describe()) is None:
        if reason := stop.check():
            raise reason
    return info


@contextmanager
def _holding(folder: SearchFolder) -> Iterator[None]:
    """Lock the folder, and leave none behind where the study turns out to be bad."""
    is_new = not folder.path.exists()
    with ExitStack() as stack:
        try:
            folder.path.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock.locked(folder.path))
        except OSError as error:
            if is_disk_full(error, folder.path):
                raise
            raise InputError(
                f"{folder.shown} cannot be written: {error.strerror}. Choose another --out."
            ) from None
        try:
            yield
        finally:
            if not folder.holds_a_search():
                for name in (lock.LOCK_FILE, lock.HOLDER_FILE):
                    (folder.path / name).unlink(missing_ok=True)
                if is_new:
                    with suppress(OSError):
                        folder.path.rmdir()
