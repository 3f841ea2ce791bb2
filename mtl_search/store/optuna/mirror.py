"""Keeps the Optuna storage up to date from a thread, so that no worker ever waits on it."""

import threading
import time
from pathlib import Path
from queue import SimpleQueue

from optuna.distributions import BaseDistribution
from sqlalchemy.exc import SQLAlchemyError

from mtl_search.core.errors import InputError
from mtl_search.store.files import disk_full, is_disk_full
from mtl_search.store.optuna import storage as optuna_storage
from mtl_search.store.optuna.params import distributions
from mtl_search.store.optuna.tables import OptunaTables
from mtl_search.store.optuna.url import redact
from mtl_search.store.optuna.views import StudyView, TrialView

_PAUSE_SECONDS = 2.0
# The pause grows with the time that a write takes, which caps the thread's share of a core.
_PAUSE_PER_WRITE_SECOND = 100


class OptunaMirror:
    """A write that fails is tried again later: the record, not this storage, is what a search resumes from."""

    def __init__(self, file: Path, url: str | None, search_id: str, name: str) -> None:
        self._folder = file.parent
        self._storage = optuna_storage.open_server(url) if url else optuna_storage.open_file(file)
        self._tables = OptunaTables(self._storage.engine, search_id)
        with self._storage.engine.connect() as database:
            taken = self._tables.foreign_studies(database, f"{name}/") if url else []
        if taken:
            optuna_storage.close(self._storage)
            raise InputError(
                f"--storage: the study {taken[0]} there belongs to another search. "
                "Change `name`, use another database, or delete that search's studies."
            )
        self._trials: dict[StudyView, dict[str, TrialView]] = {}
        self._unwritten: set[str] = set()
        self._distributions: dict[StudyView, dict[str, BaseDistribution]] = {}
        self._inbox: SimpleQueue[list[TrialView]] = SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, name="optuna-mirror", daemon=True)
        self._thread.start()

    def show(self, trials: list[TrialView]) -> None:
        """Queue new or changed trials."""
        self._inbox.put(trials)

    def close(self) -> str | None:
        """Write every trial once more. Returns why that failed, if it did."""
        self._closing.set()
        self._thread.join()
        try:
            self._write(everything=True)
        except SQLAlchemyError as error:
            if self._storage.engine.name == "sqlite" and is_disk_full(error, self._folder):
                raise disk_full(self._folder, "optuna.db") from None
            return redact(str(getattr(error, "orig", error)).strip(), self._storage.engine.url)
        finally:
            optuna_storage.close(self._storage)
        return None

    def abandon(self) -> None:
        self._closing.set()

    def _keep_writing(self) -> None:
        pause = _PAUSE_SECONDS / 2
        while not self._closing.wait(pause):
            started = time.thread_time()
            try:
                self._write(everything=False)
            except SQLAlchemyError:
                continue
            pause = min(20.0, max(_PAUSE_SECONDS, _PAUSE_PER_WRITE_SECOND * (time.thread_time() - started)))

    def _write(self, *, everything: bool) -> None:
        while not self._inbox.empty():
            for trial in self._inbox.get():
                self._trials.setdefault(trial.study, {})[trial.key] = trial
                self._unwritten.add(trial.key)
        for study, trials in self._trials.items():
            if everything or not self._unwritten.isdisjoint(trials):
                self._write_study(study, trials, everything=everything)
                self._unwritten -= trials.keys()

    def _write_study(self, study: StudyView, trials: dict[str, TrialView], *, everything: bool) -> None:
        covering = distributions(trial.params for trial in trials.values())
        everything |= covering != self._distributions.get(study)
        with self._storage.engine.begin() as database:
            study_id = self._tables.study_id(database, study)
            known = self._tables.trial_ids(database, study_id)
            due = [t for key, t in trials.items() if everything or key in self._unwritten or key not in known]
            self._tables.write(database, study_id, due, known, covering)
        self._distributions[study] = covering
