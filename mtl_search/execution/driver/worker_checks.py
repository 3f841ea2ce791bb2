"""Tests a worker on one epoch of a run that is known to train. Nothing of that is recorded."""

import shutil
from itertools import count

from mtl_search.core.run_config import RunConfig
from mtl_search.execution.driver.health import Health
from mtl_search.execution.executor import Executor, Worker
from mtl_search.execution.messages import Crashed, Ended, Event, Segment
from mtl_search.search.state import SearchState
from mtl_search.store.folder import SearchFolder

_PREFIX = "check-"


class WorkerChecks:
    def __init__(self, executor: Executor, health: Health, folder: SearchFolder) -> None:
        self.under_way: dict[str, Worker] = {}
        self._executor, self._health, self._folder = executor, health, folder
        self._numbers = count()

    def start(self, worker: Worker, run: RunConfig, state: SearchState) -> None:
        key = f"{_PREFIX}{next(self._numbers)}"
        self.under_way[key] = worker
        segment = Segment(
            run=run,
            until=1,
            tested=False,
            keeps_weights=False,
            scoring=state.scoring,
            folder=str(self._folder.checkpoints / key),
            checkpoint_seconds=None,
            alias=key,
        )
        self._executor.submit(segment, worker)

    def handle(self, event: Event) -> None:
        if not isinstance(event, Ended | Crashed):
            return
        worker = self.under_way.pop(event.key)
        shutil.rmtree(self._folder.checkpoints / event.key, ignore_errors=True)
        if isinstance(event, Crashed):
            self._health.failed_a_check(worker, event)
        elif event.history:
            self._health.trained(worker, len(event.history), event.calls)
            self._health.passed_a_check(worker)


def run_that_trains(state: SearchState) -> RunConfig | None:
    """A run that has trained before, on all tasks if there is one, as most runs of a search do."""
    records = (state.records.get(key) for key in state.needs)
    healthy = [record for record in records if record and record.epochs and not record.stopped]
    best = max(healthy, key=lambda record: (record.run.task is None, record.epochs), default=None)
    return best.run if best else None


def delete_leftovers(folder: SearchFolder) -> None:
    for path in folder.checkpoints.glob(f"{_PREFIX}*"):
        shutil.rmtree(path, ignore_errors=True)
