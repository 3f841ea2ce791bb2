"""Kills, signals and rivals, on real processes. Every search must end as an undisturbed one does."""

import random
import resource
import shlex
import signal
import sqlite3
import time
from contextlib import ExitStack, closing

import optuna
import pytest

import mtl_search
from mtl_search.execution.driver.stopping import parse_duration
from tests.support.faults import driver, is_gone, kill, outcome, wait_for_epochs, workers_of
from tests.support.searches import bowl_study, cli, logged_epochs, optuna_storage, wait_until, write_study


@pytest.fixture
def search(tmp_path):
    """The study file, the search folder and the log, for a study with these options."""

    def make(checkpoint_seconds=30, **options):
        options = {"log": str(tmp_path / "log"), **options}
        study = bowl_study(options=options, execution={"checkpoint_seconds": checkpoint_seconds})
        return write_study(tmp_path, study), tmp_path / "out", tmp_path / "log"

    return make


def marker(tmp_path, name="marker"):
    (tmp_path / name).touch()
    return str(tmp_path / name)


def finish(study, out):
    mtl_search.run(study, out=out, workers=2, quiet=True)
    return outcome(out)


def repeats(log):
    epochs = logged_epochs(log)
    return epochs.total() - len(epochs)


@pytest.mark.slow
def test_kills_at_random_moments_cost_one_epoch_a_worker(search, undisturbed):
    study, out, log = search(checkpoint_seconds=0, pause=0.01)
    draw = random.Random(0)
    for whom in ["the driver", "everyone"] * 2:
        with driver(study, out) as process:
            wait_for_epochs(log, draw.randint(5, 25), process)
            kill(process, "a worker", draw)
            wait_for_epochs(log, draw.randint(5, 25), process)
            kill(process, whom)
    assert finish(study, out) == undisturbed
    assert repeats(log) <= 4 * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "when", [{"method": "uw-so"}, {"seed": 1}], ids=["at the cut", "of the best weights"]
)
def test_a_kill_in_the_middle_of_a_checkpoint(search, undisturbed, tmp_path, when):
    fault = {
        "do": "kill-driver",
        "call": "save",
        "epoch": 2,
        "when": when,
        "marker": marker(tmp_path),
        "times": 1,
    }
    study, out, _ = search(checkpoint_seconds=0, faults=[fault])
    cli("run", study, "--out", out, "--workers", 1, status=-signal.SIGKILL)
    assert finish(study, out) == undisturbed


@pytest.mark.slow
def test_a_kill_while_a_write_to_optuna_is_under_way(search, undisturbed):
    study, out, log = search(pause=0.02)
    with driver(study, out) as process:
        wait_for_epochs(log, 1, process)
        with closing(sqlite3.connect(out / "optuna.db", isolation_level=None, timeout=60)) as rival:
            rival.execute("BEGIN IMMEDIATE")
            # The driver's write waits for this lock, and its workers do not.
            wait_for_epochs(log, 150, process)
            kill(process, "the driver")
    assert finish(study, out) == undisturbed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "to_workers_too"),
    [(signal.SIGINT, False), (signal.SIGTERM, True)],
    ids=["Ctrl-C", "scheduler"],
)
def test_a_signal_checkpoints_and_prints_how_to_resume(search, undisturbed, tmp_path, number, to_workers_too):
    gate = {"do": "wait", "epoch": 3, "when": {"method": "ew"}, "marker": marker(tmp_path)}
    study, out, log = search(pause=0.01, faults=[gate])
    with driver(study, out) as process:
        wait_for_epochs(log, 21, process)
        for each in [process, *(workers_of(process) if to_workers_too else [])]:
            each.send_signal(number)
        (tmp_path / "marker").unlink()
        errors = process.communicate()[1]
    assert process.returncode == 128 + number and "Traceback" not in errors
    assert not mtl_search.results(out)["finished"]
    assert "stopped" in cli("status", out).stdout
    cli(*shlex.split(errors.rpartition("Resume with: mtl-search")[2]))
    assert outcome(out) == undisturbed
    assert repeats(log) == 0


@pytest.mark.slow
def test_a_second_signal_exits_at_once_and_a_second_driver_is_refused(search, undisturbed, tmp_path):
    study, out, _ = search(faults=[{"do": "hang", "epoch": 3, "marker": marker(tmp_path)}])
    with driver(study, out) as process:
        wait_until(lambda: (tmp_path / "marker").stat().st_size == 2)
        assert f"in use by another driver: process {process.pid}" in cli("resume", out, status=2).stderr
        assert f"Driver alive: process {process.pid}" in cli("status", out).stdout
        workers = workers_of(process)
        process.terminate()
        next(line for line in process.stderr if "A second signal" in line)
        time.sleep(0.1)
        process.terminate()
        assert process.wait(60) == 143
    assert len(workers) == 2 and all(map(is_gone, workers))
    (tmp_path / "marker").unlink()
    assert finish(study, out) == undisturbed


@pytest.mark.slow
def test_the_time_limit_stops_like_sigterm(search):
    study, out, _ = search(pause=0.5)
    assert (
        "Stopped at the time limit" in cli("run", study, "--out", out, "--max-time", "3s", status=143).stderr
    )


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("1h30m", 5400), ("11:50:00", 42600), ("2-00:00:01", 172801), (0.5, 0.5)],
)
def test_reads_a_time_limit(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["10:00", "soon", "0", "-5"])
def test_refuses_an_unclear_time_limit(text):
    with pytest.raises(mtl_search.InputError, match="--max-time"):
        parse_duration(text)


@pytest.mark.slow
@pytest.mark.parametrize("damage", [b"", b'{"epochs_done": 7}'], ids=["emptied", "one byte"])
def test_a_damaged_checkpoint_retrains_that_run_alone(search, undisturbed, tmp_path, damage):
    when = {"lr": 1e-5, "temperature": 20}
    study, out, log = search(
        faults=[{"do": "disk-full", "epoch": 0, "when": when, "marker": marker(tmp_path)}]
    )
    with pytest.raises(mtl_search.SearchError):
        mtl_search.run(study, out=out, workers=1, quiet=True)
    (tmp_path / "marker").unlink()
    max(out.glob("checkpoints/*/epoch-2/state.json"), key=lambda path: path.stat().st_mtime_ns).write_bytes(
        damage
    )
    assert "temperature=15 seed=0 is damaged" in cli("resume", out).stderr
    assert outcome(out) == undisturbed
    assert repeats(log) == 2


@pytest.mark.slow
def test_a_full_disk_under_a_checkpoint_stops_cleanly(search, undisturbed, tmp_path):
    fault = {"do": "disk-full", "call": "save", "when": {"method": "uw-so"}, "marker": marker(tmp_path)}
    study, out, _ = search(faults=[fault])
    errors = cli("run", study, "--out", out, status=1).stderr
    assert "the disk is full" in errors and "mtl-search resume" in errors and "Traceback" not in errors
    (tmp_path / "marker").unlink()
    assert finish(study, out) == undisturbed


@pytest.mark.slow
@pytest.mark.parametrize("limit", [60_000, 300_000], ids=["at the start", "later"])
def test_a_full_disk_under_the_databases_stops_cleanly(tmp_path, undisturbed, limit):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    study, out = write_study(tmp_path, bowl_study()), tmp_path / "out"
    errors = cli("run", study, "--out", out, status=1, preexec_fn=limit_file_size).stderr
    assert "the disk is full" in errors and "Traceback" not in errors
    assert finish(study, out) == undisturbed


@pytest.mark.slow
def test_readers_and_edits_from_the_dashboard_change_nothing(search, undisturbed, tmp_path):
    gate = {"do": "wait", "epoch": 1, "when": {"temperature": 17}, "marker": marker(tmp_path)}
    study, out, log = search(faults=[gate])
    with driver(study, out) as process:
        wait_for_epochs(log, 1, process)
        with optuna_storage(out) as storage, ExitStack() as readers:
            for file, table in (("record.db", "epochs"), ("optuna.db", "trials")):
                reader = readers.enter_context(closing(sqlite3.connect(out / file)))
                reader.execute("BEGIN")
                reader.execute(f"SELECT count(*) FROM {table}").fetchone()
            wait_until(lambda: "bowl/uw-so" in optuna.get_all_study_names(storage))
            searched = optuna.load_study(study_name="bowl/uw-so", storage=storage)
            waiting = wait_until(lambda: [t for t in searched.trials if t.params["temperature"] == 17])
            searched.tell(waiting[0].number, -99.0)
            optuna.delete_study(study_name="bowl/single-task/a", storage=storage)
            (tmp_path / "marker").unlink()
            assert process.wait(120) == 0
    assert outcome(out) == undisturbed


@pytest.mark.slow
def test_a_damaged_optuna_file_is_written_again(search, undisturbed):
    study, out, log = search()
    finish(study, out)
    (out / "optuna.db").write_bytes(b"not a database" * 1000)
    assert finish(study, out) == undisturbed
    assert repeats(log) == 0
