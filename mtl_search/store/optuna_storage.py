"""Opens the Optuna storage: the folder's SQLite file, or a database server."""

import sqlite3
from contextlib import closing
from pathlib import Path

import optuna
from optuna.storages import RDBStorage
from sqlalchemy import event
from sqlalchemy.engine import URL
from sqlalchemy.exc import SQLAlchemyError

from mtl_search.core.errors import InputError
from mtl_search.store.files import disk_full, is_disk_full, is_local_disk, sync
from mtl_search.store.storage_url import parse_url, redact, without_password

_BUSY_SECONDS = 20


def open_file(file: Path) -> RDBStorage:
    """A missing or damaged file is made anew, since the record can fill it again."""
    try:
        if not _is_sound(file):
            _create(file)
        storage = RDBStorage(_url(file), engine_kwargs={"connect_args": {"timeout": _BUSY_SECONDS}})
    except (SQLAlchemyError, optuna.exceptions.OptunaError) as error:
        if is_disk_full(error, file.parent):
            raise disk_full(file.parent, file.name) from None
        raise
    if is_local_disk(file.parent):
        storage.engine.dispose()
        event.listen(
            storage.engine, "connect", lambda database, _: database.execute("PRAGMA synchronous=NORMAL")
        )
    return storage


def open_to_view(file: Path) -> RDBStorage:
    try:
        return RDBStorage(
            _url(file), engine_kwargs={"connect_args": {"timeout": _BUSY_SECONDS}}, skip_table_creation=True
        )
    except (SQLAlchemyError, optuna.exceptions.OptunaError) as error:
        cause = getattr(error.__cause__ or error, "orig", error)
        raise InputError(f"{file} cannot be opened ({cause}). `mtl-search resume` writes it again.") from None


def open_server(text: str) -> RDBStorage:
    url = parse_url(text)
    connect_args = {"connect_timeout": 10} if url.get_backend_name() == "postgresql" else {}
    try:
        return RDBStorage(
            url.render_as_string(hide_password=False),
            engine_kwargs={"pool_pre_ping": True, "connect_args": connect_args},
        )
    except ImportError:
        fix = "Its database driver is missing; for PostgreSQL, install mtl-search's `postgres` extra."
    except (SQLAlchemyError, optuna.exceptions.OptunaError, RuntimeError, ValueError) as error:
        fix = f"{redact(str(getattr(error, 'orig', error)).strip(), url)}\nGive the full URL, or set PGPASSWORD."
    raise InputError(f"--storage: cannot open {without_password(url)}. {fix}")


def close(storage: RDBStorage) -> None:
    storage.remove_session()
    storage.engine.dispose()


def _url(file: Path) -> str:
    return URL.create("sqlite", database=str(file)).render_as_string()


def _is_sound(file: Path) -> bool:
    if not file.exists():
        return False
    try:
        with closing(sqlite3.connect(file, timeout=_BUSY_SECONDS)) as database:
            # The folder may have moved between a local and a network disk. A reader can block the change.
            wanted = "wal" if is_local_disk(file.parent) else "delete"
            if database.execute("PRAGMA journal_mode").fetchone() != (wanted,):
                database.execute(f"PRAGMA journal_mode={wanted}")
            has_tables = database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
            return bool(has_tables) and database.execute("PRAGMA quick_check").fetchone() == ("ok",)
    except sqlite3.OperationalError as error:
        if is_disk_full(error, file.parent):
            raise
        return True
    except sqlite3.DatabaseError:
        return False


def _create(file: Path) -> None:
    # Optuna makes its tables in several transactions, and cannot open a file that has only some.
    partial = file.with_name(file.name + ".partial")
    for stale in (partial, Path(f"{partial}-journal"), Path(f"{file}-wal"), Path(f"{file}-shm")):
        stale.unlink(missing_ok=True)
    close(RDBStorage(_url(partial)))
    if is_local_disk(file.parent):
        with closing(sqlite3.connect(partial)) as database:
            database.execute("PRAGMA journal_mode=WAL")
    sync(partial)
    if file.exists():
        file.replace(file.with_name(file.name + ".damaged"))
    partial.replace(file)
