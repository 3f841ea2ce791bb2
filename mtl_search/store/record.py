"""`record.db`: every run's raw results and every stage's winner, from which all else is worked out."""

import json
import math
import sqlite3
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mtl_search.core.errors import InputError
from mtl_search.core.records import PRICE, Decision, Epoch, Record, RunRecord, Stint, Tested
from mtl_search.core.run_config import RunConfig
from mtl_search.store.files import is_local_disk

_SCHEMA = """
BEGIN;
CREATE TABLE IF NOT EXISTS runs (
    key TEXT PRIMARY KEY, config TEXT NOT NULL, stage TEXT NOT NULL, started REAL NOT NULL, updated REAL NOT NULL,
    diverged INTEGER NOT NULL, tested TEXT, failure TEXT
);
CREATE TABLE IF NOT EXISTS epochs (
    run TEXT NOT NULL, first_epoch INTEGER NOT NULL,
    seconds BLOB NOT NULL, losses BLOB NOT NULL, val BLOB NOT NULL,
    weights BLOB NOT NULL, weighted_losses BLOB NOT NULL,
    PRIMARY KEY (run, first_epoch)
);
CREATE TABLE IF NOT EXISTS segments (
    id INTEGER PRIMARY KEY, run TEXT NOT NULL, worker TEXT NOT NULL, started REAL NOT NULL, ended REAL NOT NULL,
    first_epoch INTEGER NOT NULL, end_epoch INTEGER NOT NULL
);
CREATE TABLE IF NOT EXISTS batches (run TEXT PRIMARY KEY, log TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS early_ends (run TEXT PRIMARY KEY);
CREATE TABLE IF NOT EXISTS decisions (question TEXT PRIMARY KEY, winner TEXT, runs TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS measurements (name TEXT PRIMARY KEY, value TEXT NOT NULL);
COMMIT;
"""
_BUSY_SECONDS = 600
_SELECT_EPOCHS = (
    "SELECT seconds, losses, val, weights, weighted_losses FROM epochs WHERE run = ? ORDER BY first_epoch"
)


class RecordWriter:
    """The driver's side. `record` always shows what has been written; `commit` makes it durable."""

    def __init__(self, file: Path) -> None:
        self.record = read_record(file)
        self._database = sqlite3.connect(file, timeout=_BUSY_SECONDS)
        local = is_local_disk(file.parent)
        self._database.execute(f"PRAGMA journal_mode={'WAL' if local else 'DELETE'}")
        # In WAL mode a power cut then loses the last commits at worst, which checkpoints make up for.
        self._database.execute(f"PRAGMA synchronous={'NORMAL' if local else 'FULL'}")
        self._database.executescript(_SCHEMA)

    def save(self, record: RunRecord) -> None:
        """Write all of a record but its epochs, whose rows it joins into one: that is many times faster to read."""
        self.record.runs[record.run.key] = record
        rows = self._database.execute(_SELECT_EPOCHS, (record.run.key,)).fetchall()
        if len(rows) > 1:
            self._database.execute("DELETE FROM epochs WHERE run = ?", (record.run.key,))
            self._insert_epochs(record.run, 0, map(b"".join, zip(*rows, strict=True)))
        tested = record.tested and json.dumps(record.tested._asdict())
        failure = record.failure and record.failure.encode(errors="backslashreplace").decode()
        fixed = (record.run.key, json.dumps(record.run.as_dict()), record.stage, record.started)
        self._database.execute("DELETE FROM early_ends WHERE run = ?", (record.run.key,))
        if record.ended_early:
            self._database.execute("INSERT INTO early_ends VALUES (?)", (record.run.key,))
        self._database.execute(
            "INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE SET "
            "updated = excluded.updated, diverged = excluded.diverged, tested = excluded.tested, "
            "failure = excluded.failure",
            (*fixed, record.updated, record.diverged, tested, failure),
        )

    def append(self, record: RunRecord, epochs: Sequence[Epoch]) -> None:
        for epoch in epochs:
            unlogged = [math.nan] * len(epoch.losses)
            logs = (epoch.weights or unlogged, epoch.weighted_losses or unlogged)
            vectors = ([epoch.seconds], epoch.losses, epoch.val, *logs)
            self._insert_epochs(record.run, record.epochs, (array("d", each).tobytes() for each in vectors))
            record.append(epoch)
            if epoch.batches:
                row = (record.run.key, json.dumps(record.batches))
                self._database.execute("INSERT OR REPLACE INTO batches VALUES (?, ?)", row)

    def replace_epochs(self, record: RunRecord, epochs: Sequence[Epoch]) -> None:
        self._database.execute("DELETE FROM epochs WHERE run = ?", (record.run.key,))
        self._database.execute("DELETE FROM batches WHERE run = ?", (record.run.key,))
        record.clear_epochs()
        self.append(record, epochs)

    def begin_stint(self, run: RunConfig, worker: str, now: float, first_epoch: int) -> int:
        row = (run.key, worker, now, now, first_epoch, first_epoch)
        cursor = self._database.execute("INSERT INTO segments VALUES (NULL, ?, ?, ?, ?, ?, ?)", row)
        assert cursor.lastrowid is not None
        self.record.stints[cursor.lastrowid] = Stint(*row)
        return cursor.lastrowid

    def extend_stint(self, stint: int, now: float, end_epoch: int) -> None:
        row = (now, end_epoch, stint)
        self._database.execute("UPDATE segments SET ended = ?, end_epoch = ? WHERE id = ?", row)
        self.record.stints[stint] = replace(self.record.stints[stint], ended=now, end_epoch=end_epoch)

    def measured(self, name: str, value: Any) -> None:
        self.record.measurements[name] = value
        self._database.execute("INSERT INTO measurements VALUES (?, ?)", (name, json.dumps(value)))

    def decided(self, question: str, decision: Decision) -> None:
        self.record.decisions[question] = decision
        # A run that is only proposed has no row of its own yet.
        runs = json.dumps([(run.key if stages else run.as_dict(), stages) for run, stages in decision.runs])
        winner = decision.winner and decision.winner.key
        self._database.execute("INSERT INTO decisions VALUES (?, ?, ?)", (question, winner, runs))

    def forget_failures(self) -> None:
        """Also forgets the decisions that were made without the failed runs, and how a budget stood then."""
        failed = {record.run for record in self.record.runs.values() if record.failure is not None}
        for run in failed:
            self.record.runs[run.key].failure = None
            self.save(self.record.runs[run.key])
        for question, decision in list(self.record.decisions.items()):
            if not failed.isdisjoint(run for run, stages in decision.runs if stages):
                del self.record.decisions[question]
                self._database.execute("DELETE FROM decisions WHERE question = ?", (question,))
        for name in [name for name in self.record.measurements if failed and not name.startswith(PRICE)]:
            del self.record.measurements[name]
            self._database.execute("DELETE FROM measurements WHERE name = ?", (name,))
        self.commit()

    def forget_everything(self) -> None:
        for table in ("runs", "epochs", "segments", "batches", "early_ends", "decisions", "measurements"):
            self._database.execute(f"DELETE FROM {table}")
        self.commit()
        self.record = Record()

    def commit(self) -> None:
        self._database.commit()

    def close(self) -> None:
        self._database.close()

    def _insert_epochs(self, run: RunConfig, first: int, columns: Iterable[bytes]) -> None:
        self._database.execute("INSERT INTO epochs VALUES (?, ?, ?, ?, ?, ?, ?)", (run.key, first, *columns))


def read_record(file: Path) -> Record:
    """Runs are in the order in which they started."""
    records: dict[str, RunRecord] = {}
    with _snapshot(file) as database:
        rows = database.execute("SELECT * FROM runs ORDER BY rowid")
        for key, config, stage, started, updated, diverged, tested, failure in rows:
            record = RunRecord(RunConfig(**json.loads(config)), stage, started, updated)
            record.diverged, record.failure = bool(diverged), failure
            record.tested = tested and Tested(**json.loads(tested))
            query = "SELECT seconds, losses, val FROM epochs WHERE run = ? ORDER BY first_epoch"
            for row in database.execute(query, (key,)):
                for values, blob in zip(
                    (record.flat_seconds, record.flat_losses, record.flat_val), row, strict=True
                ):
                    values.frombytes(blob)
            record.epochs = len(record.flat_seconds)
            records[key] = record
        for key, log in _rows(database, "batches"):
            records[key].batches = json.loads(log)
        for (key,) in _rows(database, "early_ends"):
            records[key].ended_early = True
        decisions = {}
        for question, winner, text in _rows(database, "decisions"):
            stored = json.loads(text)
            runs = [(records[run].run if stages else RunConfig(**run), stages) for run, stages in stored]
            decisions[question] = Decision(winner and records[winner].run, runs)
        measurements = {name: json.loads(value) for name, value in _rows(database, "measurements")}
        stints = _stints(database)
    return Record(records, decisions, measurements, stints)


def _rows(database: sqlite3.Connection, table: str) -> list[Any]:
    """A table's rows, or none if the table is missing, as some are in earlier formats."""
    exists = database.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (table,)).fetchone()
    return database.execute(f"SELECT * FROM {table}").fetchall() if exists else []


def has_epochs(file: Path) -> bool:
    with _snapshot(file) as database:
        return bool(database.execute("SELECT 1 FROM epochs LIMIT 1").fetchone())


def read_epochs(file: Path, run: RunConfig) -> list[Epoch]:
    """One run's epochs in full, with the task weights that `read_record` leaves out."""
    with _snapshot(file) as database:
        rows = database.execute(_SELECT_EPOCHS, (run.key,)).fetchall()
    if not rows:
        return []
    seconds, *columns = (np.frombuffer(b"".join(column)) for column in zip(*rows, strict=True))
    by_epoch = [each.reshape(len(seconds), -1).tolist() for each in columns]
    return [
        Epoch(losses, val, took, _if_logged(weights), _if_logged(weighted))
        for took, losses, val, weights, weighted in zip(seconds.tolist(), *by_epoch, strict=True)
    ]


def _if_logged(values: list[float]) -> list[float]:
    return [] if all(map(math.isnan, values)) else values


def read_stints(file: Path) -> list[Stint]:
    with _snapshot(file) as database:
        return list(_stints(database).values())


def _stints(database: sqlite3.Connection) -> dict[int, Stint]:
    return {row[0]: Stint(*row[1:]) for row in database.execute("SELECT * FROM segments ORDER BY id")}


@contextmanager
def _snapshot(file: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(_open_to_read(file)) as database:
            database.execute("BEGIN")
            yield database
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError as error:
        raise InputError(f"{file} is damaged ({error}). Restore it from a copy; it is untouched.") from None


def _open_to_read(file: Path) -> sqlite3.Connection:
    # A WAL database in a read-only folder opens only as immutable.
    for mode in ("mode=rw", "immutable=1") if file.exists() else ():
        database = sqlite3.connect(f"{file.absolute().as_uri()}?{mode}", uri=True, timeout=_BUSY_SECONDS)
        try:
            has_tables = database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        except sqlite3.DatabaseError as error:
            database.close()
            can_fall_back = mode == "mode=rw" and not Path(f"{file}-wal").exists()
            if isinstance(error, sqlite3.OperationalError) and can_fall_back:
                continue
            raise
        if has_tables:
            return database
        database.close()
        break
    empty = sqlite3.connect(":memory:")
    empty.executescript(_SCHEMA)
    return empty
