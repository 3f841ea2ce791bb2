"""A whole search, and what it says to SQLite."""

import re
import sqlite3
from functools import partial

import pytest

import mtl_search
from tests.support.searches import bowl_study, optuna_trials

# What SQLite has gained since 3.26, by its release notes.
TOO_NEW = re.compile(
    r"\b(RETURNING|STRICT|MATERIALIZED|GENERATED|NULLS (FIRST|LAST)|(RIGHT|FULL)( OUTER)? JOIN|DISTINCT FROM"
    r"|DROP COLUMN|VACUUM INTO|sqlite_schema|iif|unixepoch|concat)\b|->>|ON CONFLICT DO UPDATE",
    re.IGNORECASE,
)


@pytest.fixture(scope="module")
def statements(tmp_path_factory):
    seen = set()

    class Cursor(sqlite3.Cursor):
        def execute(self, statement, *parameters):
            seen.add(statement)
            return super().execute(statement, *parameters)

        def executemany(self, statement, rows):
            seen.add(statement)
            return super().executemany(statement, rows)

    class Connection(sqlite3.Connection):
        def cursor(self):
            return super().cursor(Cursor)

        def execute(self, *arguments):
            return self.cursor().execute(*arguments)

        def executescript(self, script):
            seen.add(script)
            return super().executescript(script)

    out = tmp_path_factory.mktemp("out")
    with pytest.MonkeyPatch.context() as patch:
        # SQLAlchemy chooses its SQL by this version.
        for module in (sqlite3, sqlite3.dbapi2):
            patch.setattr(module, "sqlite_version_info", (3, 26, 0))
            patch.setattr(module, "connect", partial(module.connect, factory=Connection))
        mtl_search.run(bowl_study(methods=["ew"]), out=out, workers=1, quiet=True, retry_failed=True)
        mtl_search.results(out)
    assert optuna_trials(out)["bowl/ew"]
    assert {"trials", "epochs"} <= set(re.findall(r"INSERT INTO (\w+)", " ".join(seen)))
    return seen


def test_no_statement_needs_a_newer_sqlite_than_3_26(statements):
    assert list(filter(TOO_NEW.search, statements)) == []


def test_no_placeholder_is_numbered_as_early_python_3_12_warns_of_those(statements):
    assert list(filter(re.compile(r"\?\d").search, statements)) == []
