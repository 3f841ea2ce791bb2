"""Writes workers' events into the record."""

import time
from dataclasses import dataclass, field

from mtl_search.core.records import RunRecord
from mtl_search.execution.executor import Worker
from mtl_search.execution.messages import Began, Ended, Trained
from mtl_search.search.bracket import Need
from mtl_search.store.record import RecordWriter


@dataclass
class Attempt:
    """A segment that a worker has. `epochs` is how far its run has got there, and `stint` its row in the record."""

    need: Need
    worker: Worker
    since: float = field(default_factory=time.monotonic)
    epochs: int = 0
    stint: int | None = None


class Recorder:
    """A repeated epoch may differ, on a GPU or after a bug fix. Once its run is ranked, the first report stands."""

    def __init__(self, writer: RecordWriter) -> None:
        self._writer = writer
        self.longest_epoch = 0.0

    def began(self, attempt: Attempt, event: Began) -> None:
        record = self._record(attempt.need)
        record.tested, record.ended_early = None, False
        self._writer.save(record)
        if record.epochs > len(event.history) and not attempt.need.continued:
            self._writer.replace_epochs(record, event.history)
        self._writer.append(record, event.history[record.epochs :])
        attempt.epochs = len(event.history)
        attempt.stint = self._writer.begin_stint(record.run, event.worker, time.time(), attempt.epochs)

    def trained(self, attempt: Attempt, event: Trained) -> None:
        record = self._record(attempt.need)
        if event.index == record.epochs:
            self._writer.append(record, [event.epoch])
        self._advance(attempt, event.index + 1, event.epoch.seconds)

    def ended(self, attempt: Attempt, event: Ended) -> None:
        record = self._record(attempt.need)
        self._writer.append(record, event.history[record.epochs :])
        # A test score belongs to the curve that chose its epoch, and no decision rests on that curve yet.
        reported = (value for epoch in event.history for value in epoch.val)
        if event.tested and record.flat_val.tolist() != list(reported):
            self._writer.replace_epochs(record, event.history)
        record.diverged, record.tested, record.ended_early = event.diverged, event.tested, event.early
        self._writer.save(record)
        self._advance(attempt, len(event.history), event.history[-1].seconds if event.history else 0.0)

    def failed(self, need: Need, report: str) -> None:
        record = self._record(need)
        record.failure = report
        self._writer.save(record)

    def _record(self, need: Need) -> RunRecord:
        record = self._writer.record.runs.get(need.run.key)
        if record is None:
            record = RunRecord(need.run, need.stage, started=time.time(), updated=time.time())
            self._writer.save(record)
        record.updated = time.time()
        return record

    def _advance(self, attempt: Attempt, epochs: int, seconds: float) -> None:
        attempt.epochs = max(attempt.epochs, epochs)
        self.longest_epoch = max(self.longest_epoch, seconds)
        if attempt.stint is not None:
            self._writer.extend_stint(attempt.stint, time.time(), attempt.epochs)
