"""Workers that die, hang or raise."""

import pytest
from optuna.trial import TrialState

import mtl_search
from tests.support.faults import outcome
from tests.support.searches import bowl_study, cli, logged_epochs, optuna_trials, write_study


@pytest.fixture
def marker(tmp_path):
    (tmp_path / "marker").touch()
    return tmp_path / "marker"


def faulty(tmp_path, *faults, **fields):
    options = {
        "log": str(tmp_path / "log"),
        "faults": [{**f, "marker": str(tmp_path / "marker")} for f in faults],
    }
    return write_study(tmp_path, bowl_study(options=options, **fields))


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["die", "out-of-memory", "hang", "raise"])
def test_a_run_is_retried_from_its_checkpoint(tmp_path, marker, undisturbed, fault):
    when = {"lr": 1e-4, "temperature": 15}
    execution = {"silence_seconds": 3 if fault == "hang" else None}
    study = faulty(tmp_path, {"do": fault, "epoch": 4, "when": when, "times": 1}, execution=execution)
    mtl_search.run(study, out=tmp_path / "out", workers=2)
    assert marker.read_text() == "x"
    assert outcome(tmp_path / "out") == undisturbed
    assert sorted(epoch for (_, epoch), count in logged_epochs(tmp_path / "log").items() if count > 1) == [
        2,
        3,
    ]


@pytest.mark.slow
def test_a_run_that_keeps_failing_is_left_out_until_it_is_retried(tmp_path, marker, undisturbed):
    study, out = faulty(tmp_path, {"do": "raise", "when": {"lr": 1e-4, "temperature": 15}}), tmp_path / "out"
    found = mtl_search.run(study, out=out, workers=2)
    assert found["finished"] and marker.read_text() == "xxx"
    assert [(run["lr"], run["temperature"]) for run in found["failed"]] == [(1e-4, 15)]
    assert any("failed and are missing: uw-so lr=0.0001" in warning for warning in found["warnings"])
    (trial,) = (trial for trial in optuna_trials(out)["bowl/uw-so"] if trial.state == TrialState.FAIL)
    assert (
        "bowl.py" in trial.user_attrs["traceback"] and "the user's own bug" in trial.user_attrs["traceback"]
    )

    marker.unlink()
    assert mtl_search.run(study, out=out, workers=1) == found
    cli("resume", out, "--retry-failed")
    retried = mtl_search.results(out)
    assert (retried["methods"], retried["failed"]) == (undisturbed[0]["methods"], [])


def test_an_error_in_the_first_cohort_alone_does_not_stop_the_search(tmp_path, marker):
    baseline = {"a": {"error": 1}, "b": {"error": 1}}
    study = faulty(tmp_path, {"do": "raise", "when": {"lr": 1e-5}}, methods=["uw-so"], baseline=baseline)
    found = mtl_search.run(study, out=tmp_path / "out", workers=2)
    assert len(found["failed"]) == 5
    assert found["methods"]["uw-so"]["best"]["temperature"] == 17


def test_a_method_that_cannot_train_does_not_stop_a_resumed_search(tmp_path, marker):
    fault, out = {"do": "raise", "when": {"method": "gls"}}, tmp_path / "out"
    mtl_search.run(faulty(tmp_path, fault, methods=["ew"]), out=out, workers=1)
    found = mtl_search.run(faulty(tmp_path, fault, methods=["ew", "gls"]), out=out, workers=1)
    assert found["finished"] and [run["method"] for run in found["failed"]] == ["gls"] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "where", [{"call": "init"}, {"call": "val", "epoch": 1}, {"call": "save"}, {"call": "test"}], ids=str
)
def test_an_error_in_every_run_stops_the_search_with_the_users_traceback(
    tmp_path, marker, undisturbed, where
):
    study, out = faulty(tmp_path, {"do": "raise", **where}), tmp_path / "out"
    errors = cli("run", study, "--out", out, "--workers", 1, status=1).stderr
    assert "RuntimeError: the user's own bug" in errors and "bowl.py" in errors
    assert len(marker.read_text()) == 3 * 3
    marker.unlink()
    mtl_search.run(study, out=out, workers=1)
    assert outcome(out) == undisturbed


def test_nothing_more_is_trained_once_a_baseline_has_no_winner(tmp_path, marker):
    study = faulty(tmp_path, {"do": "diverge", "when": {"task": "a"}})
    with pytest.raises(mtl_search.SearchError, match="single-task a: no winner, because all runs diverged"):
        mtl_search.run(study, out=tmp_path / "out", workers=1)
    assert not mtl_search.results(tmp_path / "out")["methods"]["uw-so"]["best"]
    assert mtl_search.results(tmp_path / "out")["epochs"]["search"] < 4 * 8 + 15 * 2
