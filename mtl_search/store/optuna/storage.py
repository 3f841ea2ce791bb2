"""Opens the Optuna storage: the folder's SQLite file, or a database server."""

import sqlite3
from contextlib import closing
from pathlib import Path

from optuna.exceptions import OptunaError
from optuna.storages import RDBStorage
from sqlalchemy import NullPool, create_engine, event, func, select
from sqlalchemy.engine import URL
from sqlalchemy.exc import SQLAlchemyError

from mtl_search.core.errors import InputError
from mtl_search.store.files import disk_full, is_disk_full, is_local_disk, sync
from mtl_search.store.optuna.url import parse_url, redact, without_password

_BUSY_SECONDS = 20
# Without these, a server that vanishes from the network holds a write, and the driver's exit, for hours.
_NETWORK_LIMITS = {"connect_timeout": 10, "keepalives_idle": 30, "tcp_user_timeout": 60_000}
_OPENING_LOCK = int.from_bytes(b"mtls")
_CANNOT_OPEN = (SQLAlchemyError, sqlite3.Error, OptunaError, OSError, RuntimeError, ValueError)


def open_file(file: Path) -> RDBStorage:
    """A missing or damaged file is made anew, since the record can fill it again."""
    try:
        if not _is_intact(file):
            _create(file)
        storage = _sqlite(file)
    except (SQLAlchemyError, OptunaError) as error:
        if is_disk_full(error, file.parent):
            raise disk_full(file.parent, file.name) from None
        raise
    if is_local_disk(file.parent):
        storage.engine.dispose()
        event.listen(storage.engine, "connect", lambda opened, _: opened.execute("PRAGMA synchronous=NORMAL"))
    return storage


def open_to_view(file: Path) -> RDBStorage:
    try:
        return _sqlite(file, skip_table_creation=True)
    except (SQLAlchemyError, OptunaError) as error:
        cause = getattr(error.__cause__ or error, "orig", error)
        raise InputError(f"{file} cannot be opened ({cause}). `mtl-search resume` writes it again.") from None


def open_server(text: str) -> RDBStorage:
    """The storage at a URL. It may hold the user's other studies, so it is never repaired or replaced."""
    url = parse_url(text)
    try:
        return _open_shared_file(url) if url.get_backend_name() == "sqlite" else _open_postgres(url)
    except ImportError:
        cause = "Its database driver is missing. Run `pip install 'psycopg[binary]'`."
    except _CANNOT_OPEN as error:
        cause = _explain(error, url)
    raise InputError(f"--storage: cannot open {without_password(url.set(query={}))}. {cause}")


def _open_shared_file(url: URL) -> RDBStorage:
    file = Path(str(url.database))
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        _create(file)
    # A storage that fails to open would leave its connection behind.
    with closing(sqlite3.connect(file, timeout=_BUSY_SECONDS)) as database:
        database.execute("SELECT count(*) FROM sqlite_master")
    return _sqlite(file)


def _open_postgres(url: URL) -> RDBStorage:
    limits = {name: value for name, value in _NETWORK_LIMITS.items() if name not in url.query}
    # Searches that start together on an empty database would race to make its tables.
    with create_engine(url, connect_args=limits, poolclass=NullPool).begin() as guard:
        guard.execute(select(func.pg_advisory_xact_lock(_OPENING_LOCK)))
        engine = {"pool_pre_ping": True, "connect_args": limits}
        return RDBStorage(url.render_as_string(hide_password=False), engine_kwargs=engine)


def _explain(error: Exception, url: URL) -> str:
    cause = str(getattr(error, "orig", error)).strip()
    # The unknown option is not shown, since it may be the tail of a password.
    if "invalid connection option" in cause:
        return "One of its parameters is unknown. Correct it, and write any `&` in a password as %26."
    fix = "Check the URL, and that the database is there."
    if "password" in cause:
        fix = "Give the URL with its password, in --storage or MTL_SEARCH_STORAGE, or set PGPASSWORD."
    return f"{redact(cause, url)}\n{fix}"


def close(storage: RDBStorage) -> None:
    storage.remove_session()
    storage.engine.dispose()


def _sqlite(file: Path, *, skip_table_creation: bool = False) -> RDBStorage:
    url = URL.create("sqlite", database=str(file)).render_as_string()
    waiting = {"connect_args": {"timeout": _BUSY_SECONDS}}
    return RDBStorage(url, engine_kwargs=waiting, skip_table_creation=skip_table_creation)


def _is_intact(file: Path) -> bool:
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
    close(_sqlite(partial))
    if is_local_disk(file.parent):
        with closing(sqlite3.connect(partial)) as database:
            database.execute("PRAGMA journal_mode=WAL")
    sync(partial)
    if file.exists():
        file.replace(file.with_name(file.name + ".damaged"))
    partial.replace(file)
