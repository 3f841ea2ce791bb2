"""A whole search on real workers, with a trainer whose optimum is known."""

import json
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing

import pytest
from optuna.trial import TrialState

import mtl_search
from tests.support.searches import bowl_study, cli, logged_epochs, optuna_trials, write_study


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    options = {"log": str(folder / "log"), "faults": [{"do": "print", "call": "test"}]}
    study = write_study(folder, bowl_study(options=options))
    done = cli("run", study, "--out", folder / "out", "--workers", 3)
    return folder, done, json.loads(cli("results", folder / "out", "--json").stdout)


def test_finds_the_optimum(search):
    methods = search[2]["methods"]
    assert methods["ew"]["best"] == {"lr": 1e-4, "weight_decay": 1e-4}
    assert methods["uw-so"]["best"] == {"lr": 1e-4, "weight_decay": 1e-4, "temperature": 17}


def test_compares_validation_with_validation_and_test_with_test_at_the_best_epoch(search):
    # Validation is 0.9 against 1; test is twice that, plus a hundredth for each step of the seed.
    method = search[2]["methods"]["uw-so"]
    assert method["val_delta_m"] == pytest.approx(-10, abs=1e-3)
    reference = 2 + (0.01 + 0.02) / 2
    expected = [100 * (error / reference - 1) for error in (1.81, 1.82)]
    assert method["test_delta_m"]["values"] == pytest.approx(expected, abs=1e-3)
    assert method["test_delta_m"]["std"] == pytest.approx(1 / reference / 2**0.5, abs=1e-3)
    assert [seed["best_epoch"] for seed in method["seeds"]] == [5, 5]


def test_trains_exactly_the_epochs_it_reports_and_none_twice(search):
    folder, _, results = search
    uw_so = (15 + 8) * 2 + (3 * 2 + 2) * 6 + 8
    assert results["epochs"] == {"baseline": 2 * (4 + 2) * 8, "search": 4 * 8 + uw_so, "final": 2 * 2 * 8}
    assert Counter(logged_epochs(folder / "log").values()) == {1: sum(results["epochs"].values())}


def test_optuna_holds_one_trial_for_each_configuration(search):
    studies = optuna_trials(search[0] / "out")
    assert {name: len(trials) for name, trials in studies.items()} == {
        "bowl/single-task/a": 4,
        "bowl/single-task/b": 4,
        "bowl/ew": 4,
        "bowl/uw-so": 24,
        "bowl/final/single-task/a": 2,
        "bowl/final/single-task/b": 2,
        "bowl/final/ew": 2,
        "bowl/final/uw-so": 2,
    }
    trials = studies["bowl/uw-so"]
    assert [trial.number for trial in trials] == list(range(24))
    shapes = Counter((trial.state, len(trial.intermediate_values)) for trial in trials)
    assert shapes == {(TrialState.COMPLETE, 8): 9, (TrialState.PRUNED, 2): 15}
    assert all(trial.value == min(trial.intermediate_values.values()) for trial in trials)
    best = min(trials, key=lambda trial: trial.value)
    assert best.params == search[2]["methods"]["uw-so"]["best"]
    assert (best.user_attrs["stage"], best.user_attrs["best_epoch"]) == ("weight-decay", 5)


def test_the_storage_is_in_wal_mode_and_only_final_weights_remain(search):
    out = search[0] / "out"
    with closing(sqlite3.connect(out / "optuna.db")) as database:
        assert database.execute("PRAGMA journal_mode").fetchone() == ("wal",)
    assert list((out / "checkpoints").iterdir()) == []
    assert [json.loads(path.read_text()) for path in out.glob("weights/*/*/*")] == [{"epochs_done": 6}] * 4


def test_progress_and_the_users_prints_go_to_standard_error(search):
    done = search[1]
    assert "the user's own words" in done.stderr and "the user's own words" not in done.stdout
    assert "runs done | best val Δm" in done.stderr and "\x1b" not in done.stderr


def test_one_worker_gives_the_same_results_and_a_second_run_trains_nothing(search, tmp_path):
    study = bowl_study(options={"log": str(tmp_path / "log")})
    assert mtl_search.run(study, out=tmp_path / "out", workers=1) == search[2]
    assert mtl_search.run(study, out=tmp_path / "out", workers=1) == search[2]
    assert set(logged_epochs(tmp_path / "log").values()) == {1}


def test_status_of_a_finished_search(search):
    shown = cli("status", search[0] / "out").stdout
    assert "bowl: finished" in shown and "No driver is running" in shown
    assert ["uw-so", "done", "26", "15", "0", "0", "118", "-10.00%"] in [
        line.split() for line in shown.splitlines()
    ]


@pytest.mark.parametrize("arguments", [["--help"], ["results", "out"], ["status", "out"], ["plan", "digits"]])
def test_quick_commands_import_no_heavy_library(search, arguments):
    command = [sys.executable, "-X", "importtime", "-m", "mtl_search", *arguments]
    done = subprocess.run(command, cwd=search[0], capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "optuna", "pandas", "plotly", "scipy.stats", "sqlalchemy"}


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_a_line_reaches_optuna(tmp_path):
    study = bowl_study(methods=["ew"], options={"dropout": 0.3}, search={"lines": {"dropout": [0, 0.1]}})
    script = (
        f"import mtl_search\nprint(mtl_search.run({study!r}, workers=1)['methods']['ew']['best']['dropout'])"
    )
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout == "0.1\n"
    trials = optuna_trials(tmp_path / "runs" / "bowl")["bowl/ew"]
    assert [trial.params["dropout"] for trial in trials] == [0.3, 0.3, 0.3, 0.3, 0, 0.1]


def test_diverged_runs_are_shown_as_such_and_a_search_of_nothing_else_fails(tmp_path):
    fault = {"do": "diverge", "epoch": 3, "when": {"method": "ew"}}
    with pytest.raises(mtl_search.SearchError, match="ew: no winner, because all runs diverged"):
        mtl_search.run(bowl_study(methods=["ew"], options={"faults": [fault]}), out=tmp_path, workers=1)
    trials = optuna_trials(tmp_path)["bowl/ew"]
    assert [(t.state, t.user_attrs["status"], t.last_step) for t in trials] == [
        (TrialState.PRUNED, "diverged", 3)
    ] * 3


def test_references_come_from_another_search(search, tmp_path):
    study = bowl_study(methods=["ew"], baseline={"from": str(search[0] / "out")})
    found = mtl_search.run(study, out=tmp_path, workers=1)
    assert found["epochs"]["baseline"] == 0
    assert found["methods"]["ew"] == search[2]["methods"]["ew"]


def test_the_fixed_protocol_never_asks_for_validation(tmp_path):
    fields = {"protocol": "fixed", "average_last": 2, "methods": ["ew"], "final_seeds": 1}
    faults = [{"do": "raise", "call": "val"}]
    study = bowl_study(options={"faults": faults}, search={"lr": 1e-4, "weight_decay": 1e-4}, **fields)
    found = mtl_search.run(study, out=tmp_path, workers=1)
    assert found["epochs"] == {"baseline": 2 * (8 + 8), "search": 0, "final": 8}
    assert found["methods"]["ew"]["test_metrics"]["a"]["error"]["mean"] == pytest.approx(
        2 * 0.915 + 0.01, abs=1e-4
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"metrics": {"a": {"error": "min"}, "b": {"eror": "min"}}}, "returned no `b.eror`"),
        ({"options": {"colour": 1}}, "unexpected keyword argument 'colour'"),
        ({"trainer": "absent.py:Bowl"}, "absent.py does not exist"),
        ({"trainer": "json:Bowl"}, "json has no `Bowl`"),
    ],
)
def test_a_trainer_that_does_not_fit_its_study_exits_2(tmp_path, change, message):
    study = bowl_study()
    study["problem"] |= change
    done = cli("run", write_study(tmp_path, study), "--out", tmp_path / "out", "--workers", 1, status=2)
    assert message in done.stderr and "Traceback" not in done.stderr
