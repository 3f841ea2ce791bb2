"""Searches whose Optuna storage is a real PostgreSQL server, which `.ci/postgres start` provides."""

import json
import os
import re
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

import optuna
import psycopg
import pytest
from psycopg import sql
from sqlalchemy import make_url

import mtl_search
from mtl_search.store.optuna import storage as optuna_storage
from mtl_search.store.optuna.mirror import OptunaMirror
from mtl_search.store.optuna.views import StudyView, TrialView
from tests.support.faults import driver
from tests.support.searches import COMMAND, bowl_study, cli, optuna_trials, wait_until, write_study

SERVER = Path(__file__).parents[2] / ".ci" / "postgres"
# Its letters stay the same in every encoding.
MARK = "Zq7wKx"
PASSWORD = f"{MARK}@:/?#%&+ {{é}}'{MARK}"


@pytest.fixture
def server(monkeypatch, tmp_path):
    if not (url := os.environ.get("MTL_SEARCH_TEST_POSTGRES")):
        pytest.skip("MTL_SEARCH_TEST_POSTGRES is not set; `.ci/postgres start` prints a URL for it")
    monkeypatch.delenv("PGPASSWORD", raising=False)
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "no-passwords"))
    return url


def new_database(server):
    """The URL of an empty database, whose owner has `PASSWORD`."""
    name = f"test_{uuid.uuid4().hex}"
    with psycopg.connect(server, autocommit=True) as admin:
        admin.execute(sql.SQL("CREATE ROLE {} LOGIN PASSWORD {}").format(sql.Identifier(name), PASSWORD))
        admin.execute(sql.SQL("CREATE DATABASE {0} OWNER {0}").format(sql.Identifier(name)))
    address = make_url(server)
    return f"postgresql://{name}:{quote(PASSWORD, safe='')}@{address.host}:{address.port}/{name}"


@pytest.fixture
def url(server):
    return new_database(server)


def bare(url):
    return re.sub(r":[^:@/]*@", "@", url)


def trials_at(url):
    """As Optuna itself reads them."""
    storage = optuna.storages.RDBStorage(url.replace("postgresql:", "postgresql+psycopg:"))
    try:
        names = optuna.get_all_study_names(storage)
        return {name: optuna.load_study(study_name=name, storage=storage).trials for name in names}
    finally:
        optuna_storage.close(storage)


def content(studies):
    def of(trial):
        attributes = {name: value for name, value in trial.user_attrs.items() if name != "seconds"}
        # As text, since a diverged curve ends in NaN.
        return (
            trial.state,
            trial.value,
            trial.params,
            trial.distributions,
            repr(sorted(trial.intermediate_values.items())),
            attributes,
        )

    return {name: sorted(map(of, trials), key=lambda row: row[-1]["run"]) for name, trials in studies.items()}


def files_with_the_password(folder):
    return [path for path in folder.rglob("*") if path.is_file() and MARK.encode() in path.read_bytes()]


@pytest.mark.slow
def test_gives_sqlites_results_and_trials_and_resumes_with_or_without_the_url(url, tmp_path, monkeypatch):
    study = bowl_study(options={"faults": [{"do": "diverge", "when": {"lr": 1e-3}, "epoch": 1}]})
    expected = mtl_search.run(study, out=tmp_path / "sqlite", workers=1, quiet=True)
    out = tmp_path / "out"
    mtl_search.run({**study, "methods": ["ew"]}, out=out, workers=1, storage=url, quiet=True)
    mtl_search.run({**study, "final_seeds": 1}, out=out, workers=1, storage=url, quiet=True)
    with pytest.raises(mtl_search.InputError, match=r"(?s)no password supplied.*PGPASSWORD"):
        mtl_search.run(study, out=out, workers=1, quiet=True)
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    assert mtl_search.run(study, out=out, workers=1, quiet=True) == expected
    assert content(trials_at(url)) == content(optuna_trials(tmp_path / "sqlite"))
    assert not (out / "optuna.db").exists()
    assert json.loads((out / "search.json").read_text())["storage"].endswith(bare(url).partition("://")[2])
    assert files_with_the_password(out) == []


@pytest.mark.slow
def test_the_password_reaches_no_output_file_worker_or_dashboard(url, tmp_path):
    (tmp_path / "loop.py").write_text(
        "import os, sys\nfrom tests.support.bowl import Bowl\n\ndef make(run, device, **options):\n"
        "    if run.lr == 1e-3 and run.method == 'ew':\n        raise RuntimeError(dict(os.environ), sys.argv)\n"
        "    return Bowl(run, device, **options)"
    )
    study = bowl_study(methods=["ew"], execution={"retries": 0})
    study["problem"]["trainer"] = "loop.py:make"
    environment = {
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "MTL_SEARCH_STORAGE": f"{bare(url)}?password={quote(PASSWORD, safe='')}&application_name=search",
    }
    out = tmp_path / "out"
    done = cli("run", write_study(tmp_path, study), "--out", out, "--workers", 1, env=environment)
    assert "PYTHONPATH" in done.stderr
    said = [done.stdout, done.stderr, json.dumps(mtl_search.results(out)), repr(trials_at(url))]

    arguments = [*COMMAND, "dashboard", out, "--host", "127.0.0.1", "--port", "0"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, env=environment) as dashboard:
        try:
            said.append(dashboard.stderr.readline())
            address = re.search(r"http://127\.0\.0\.1:\d+/", said[-1])[0]

            def get(path):
                with build_opener(ProxyHandler({})).open(address + path, timeout=60) as response:
                    said.append(response.read().decode())
                return json.loads(said[-1])

            ids = {each["study_name"]: each["study_id"] for each in get("api/studies")["study_summaries"]}
            states = [trial["state"] for trial in get(f"api/studies/{ids['bowl/ew']}")["trials"]]
            assert sorted(states) == ["Complete"] * 3 + ["Fail"]
        finally:
            dashboard.kill()
        said.append(dashboard.stderr.read())
    assert [text for text in said if MARK in text] == []
    assert files_with_the_password(tmp_path) == []


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda url: url.replace(MARK, MARK * 2), "password authentication failed"),
        (lambda url: f"{bare(url)}?password={MARK}", "password authentication failed"),
        (lambda url: f"{bare(url)}?password=a&{MARK}={MARK}", "write any `&` in a password as %26"),
        (lambda url: f"{bare(url)}?Password={MARK}", "One of its parameters is unknown"),
        (lambda url: f"{url}_absent", "does not exist"),
    ],
)
def test_a_url_that_does_not_open_is_explained_without_its_password(url, spoil, message):
    with pytest.raises(mtl_search.InputError, match=message) as raised:
        optuna_storage.open_server(spoil(url))
    assert MARK not in str(raised.value)
    assert raised.value.__context__ is None


@pytest.mark.slow
def test_a_wrong_password_trains_nothing_and_a_second_search_of_one_name_is_refused(url, tmp_path):
    log = tmp_path / "log"
    study = write_study(tmp_path, bowl_study(methods=["ew"], options={"log": str(log)}))
    wrong = url.replace(MARK, MARK * 2)
    done = cli("run", study, "--out", tmp_path / "one", "--workers", 1, "--storage", wrong, status=2)
    assert "password authentication failed" in done.stderr
    assert MARK not in done.stderr
    assert not log.exists()
    mtl_search.run(study, out=tmp_path / "one", workers=1, storage=url, quiet=True)
    first = content(trials_at(url))
    with pytest.raises(mtl_search.InputError, match="belongs to another search"):
        mtl_search.run(study, out=tmp_path / "two", workers=1, storage=url, quiet=True)
    assert content(trials_at(url)) == first


def test_searches_of_one_name_that_start_together_do_not_mix(url, tmp_path):
    def start(search):
        return OptunaMirror(tmp_path / "optuna.db", url, search, "same")

    with ThreadPoolExecutor() as pool:
        mirrors = dict(zip("ab", pool.map(start, "ab"), strict=True))
    reasons = []
    for key, mirror in mirrors.items():
        study = StudyView("same/ew", "error", "")
        mirror.show([TrialView(study, key, "COMPLETE", {"lr": 0.1}, {"run": key}, [1.0], 1.0, 0, 1)])
        reasons.append(mirror.close())
    assert reasons == [None, "the study same/ew there belongs to another search"]
    assert [trial.user_attrs["run"] for trial in trials_at(url)["same/ew"]] == ["a"]


@pytest.mark.slow
def test_the_search_outlives_its_server(server, tmp_path):
    def control(*arguments):
        return subprocess.run(
            [SERVER, *arguments], check=True, stdout=subprocess.PIPE, text=True
        ).stdout.strip()

    def studies():
        with psycopg.connect(url) as database:
            if not database.execute("SELECT to_regclass('studies')").fetchone()[0]:
                return set()
            return {name for (name,) in database.execute("SELECT study_name FROM studies")}

    (tmp_path / "loop.py").write_text(
        "import os, time\nfrom tests.support.bowl import Bowl\n\ndef make(run, device, **options):\n"
        "    while os.path.exists(f'hold-{run.method}-{run.seed}'):\n        time.sleep(0.02)\n"
        "    return Bowl(run, device, **options)"
    )
    study = bowl_study(methods=["ew"])
    expected = mtl_search.run(study, out=tmp_path / "sqlite", workers=1, quiet=True)
    study["problem"]["trainer"] = "loop.py:make"
    file, out = write_study(tmp_path, study), tmp_path / "out"
    holds = [tmp_path / "hold-ew-0", tmp_path / "hold-ew-1"]
    for hold in holds:
        hold.touch()
    # Its own server, since other tests may be using the shared one.
    own = control("start")
    try:
        url = new_database(own)
        with driver(
            file, out, "--storage", url, env=os.environ | {"PYTHONPATH": str(SERVER.parents[1])}
        ) as run:
            wait_until(studies)
            control("pause", own)
            holds[0].unlink()
            wait_until(lambda: mtl_search.results(out)["epochs"]["search"] == expected["epochs"]["search"])
            control("resume", own)
            wait_until(lambda: "bowl/ew" in studies())
            control("pause", own)
            holds[1].unlink()
            said = run.communicate(timeout=120)[1]
        assert run.returncode == 0, said
        assert "Optuna's storage is behind" in said
        assert MARK not in said
        control("resume", own)
        assert mtl_search.run(file, out=out, workers=1, storage=url, quiet=True) == expected
        assert content(trials_at(url)) == content(optuna_trials(tmp_path / "sqlite"))
    finally:
        control("stop", own)


def test_names_the_missing_extra(url, monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(mtl_search.InputError, match="pip install 'psycopg"):
        optuna_storage.open_server(url)
