import sqlite3
import string
from contextlib import closing
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mtl_search
from mtl_search.core.errors import InputError
from mtl_search.store.optuna import storage as optuna_storage
from mtl_search.store.optuna.url import parse_url, redact, without_password
from tests.support.searches import bowl_study


@given(st.lists(st.sampled_from(string.printable + "éß密"), min_size=1).map("".join))
def test_any_encoded_password_is_read_and_left_out(password):
    encoded = quote(password, safe="")
    inline = parse_url(f"postgresql://me:{encoded}@127.0.0.1:5/db?sslmode=require")
    parameter = parse_url(f"postgres://me@127.0.0.1:5/db?password={encoded}&sslmode=require\r\n")
    assert inline.password == parameter.query["password"] == password
    for url in (inline, parameter):
        assert without_password(url) == "postgresql+psycopg://me@127.0.0.1:5/db?sslmode=require"
        assert redact(password, url) == redact(encoded, url) == "***"


@pytest.mark.parametrize(
    "text",
    [
        "me:secret@127.0.0.1/db",
        "host=127.0.0.1 password=secret",
        "postgresql://me:secret/db",
        "postgresql://me:top@secret@127.0.0.1/db",
        "postgresql://127.0.0.1:5/db?user=me&password=top@secret",
        "mysql://me:secret@127.0.0.1/db",
        "sqlite://",
        "sqlite:///:memory:",
        "sqlite://secret.db",
    ],
)
def test_a_bad_url_is_refused_without_being_repeated(text):
    with pytest.raises(InputError, match="expected postgresql://") as raised:
        parse_url(text)
    assert "secret" not in str(raised.value)


def test_a_sqlite_url_holds_the_trials_and_is_found_again_from_another_folder(tmp_path, monkeypatch):
    study = bowl_study(methods=["ew"], final_seeds=0)
    monkeypatch.chdir(tmp_path)
    mtl_search.run(study, out="out", workers=1, storage="sqlite:///out/all/optuna.db", quiet=True)
    monkeypatch.chdir(tmp_path / "out")
    mtl_search.run({**study, "final_seeds": 1}, out=".", workers=1, quiet=True)
    assert list(tmp_path.rglob("optuna.db")) == [tmp_path / "out" / "all" / "optuna.db"]
    with closing(sqlite3.connect(tmp_path / "out" / "all" / "optuna.db")) as database:
        assert database.execute("SELECT state, count(*) FROM trials GROUP BY state").fetchall() == [
            ("COMPLETE", 15)
        ]


def test_a_file_that_is_no_database_is_refused_untouched(tmp_path):
    file = tmp_path / "notes.txt"
    file.write_text("the user's own notes")
    with pytest.raises(InputError, match="file is not a database"):
        optuna_storage.open_server(f"sqlite:///{file}")
    assert file.read_text() == "the user's own notes"
