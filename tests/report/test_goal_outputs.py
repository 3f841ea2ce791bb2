"""Every output says when Δm is not the paper's, and a real folder takes a new goal."""

import csv
import io
import json

import pytest
from typer.testing import CliRunner

import mtl_search
from mtl_search.analysis.results import timed_results
from mtl_search.cli.main import app
from mtl_search.core.errors import InputError
from mtl_search.report import wording
from mtl_search.report.figures.trade_off import pareto_front, trade_off
from tests.support.scripted import said, scripted, scripted_state
from tests.support.searches import BOWL, bowl_study, logged_epochs, optuna_storage, optuna_trials

# By learning rate, the errors of a and b.
ERRORS = {1e-4: (1.0, 0.9), 1e-3: (1.3, 0.2), 1e-2: (1.4, 0.5)}
ONES = {"a": {"error": 1.0}, "b": {"error": 1.0}}
FORMATS = ("text", "markdown", "latex", "csv")


def trading(run, epoch, split, task, metric):
    return ERRORS[run.lr][task == "b"]


def printed(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def words(*arguments):
    return " ".join(printed(*arguments).split())


def report_of(folder):
    """Without Plotly's own code."""
    printed("report", folder)
    return (folder / "report.html").read_text().split("<script>")[0].replace("\\u0394", "Δ")


def objective(folder, name):
    with optuna_storage(folder) as storage:
        return storage.get_study_system_attrs(storage.get_study_id_from_name(name))["study:metric_names"][0]


@pytest.mark.parametrize("strategy", ["paper", "fast", "optuna", "given"])
def test_every_output_of_a_joint_baseline_says_so(tmp_path, strategy):
    given = {"ew": {"lr": 1e-3, "weight_decay": 0}, "rlw": {"lr": 1e-4, "weight_decay": 0}}
    own = {"optuna": {"optuna": {"trials": 3}}, "given": {"given": given}}.get(strategy, {})
    search = {"strategy": strategy, "weight_decay": 0, **own}
    study, reports = bowl_study(methods=["rlw"], baseline="joint", epochs=3, search=search), []
    found = mtl_search.run(study, tmp_path, workers=1, quiet=True, on_epoch=reports.append)
    ew = found["methods"]["ew"]
    assert (ew["val_delta_m"], ew["test_delta_m"]["mean"]) == pytest.approx((0, 0), abs=1e-9)
    assert found["epochs"]["baseline"] == 0 and found["delta_m_name"] == "Δm against equal weights"
    outputs = [words("results", tmp_path, "--format", each) for each in FORMATS]
    for output in (*outputs, words("status", tmp_path), report_of(tmp_path)):
        assert "against equal weights (the best run of ew), so it is not the paper" in output
        assert "single-task" not in output.lower()
    assert objective(tmp_path, "bowl/final/rlw") == "validation Δm against equal weights (%)"
    assert all("val/delta_m_against_equal_weights" in each.scalars() for each in reports) and reports


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["exhaustive", "optuna"])
def test_a_new_goal_reuses_the_runs_of_a_finished_search(tmp_path, strategy):
    log, folder = tmp_path / "log", tmp_path / "search"
    search = {"strategy": strategy, "lr": list(ERRORS), "weight_decay": 0, "prune": {"methods": []}}
    search |= {"optuna": {"sampler": "grid", "trials": 3}} if strategy == "optuna" else {}
    study = bowl_study(methods=["ew"], baseline=ONES, epochs=2, options={"log": str(log)}, search=search)
    study["problem"]["trainer"] = f"{BOWL}:TradingBowl"
    assert "goal.limits.a=5" in said(mtl_search.run(study, folder, workers=1, quiet=True), "wrecked-task")
    before = logged_epochs(log)

    printed("resume", folder, "--workers", 1, "--set", "goal.limits.a=5%", "--set", "goal.importance.b=3")
    found, new = mtl_search.results(folder), logged_epochs(log) - before
    assert {(json.loads(run)["lr"], json.loads(run)["seed"]) for run, _ in new} == {(1e-4, 1), (1e-4, 2)}
    assert found["goal"] == {"importance": {"a": 1, "b": 3}, "limits": {"a": 5}}
    assert found["methods"]["ew"]["val_delta_m"] == pytest.approx(-7.5) and not said(found, "wrecked-task")
    outputs = [words("results", folder, "--format", each) for each in FORMATS]
    for output in (*outputs, words("status", folder), report_of(folder)):
        assert "weighted by the goal" in output

    printed("export", folder, "--method", "ew", "--output", tmp_path / "winner.pt")
    exported = json.loads((tmp_path / "winner.json").read_text())
    assert (exported["settings"]["lr"], exported["delta_m_name"]) == (1e-4, "weighted Δm")
    assert exported["metrics"]["test_delta_m"] == pytest.approx(-7.5)

    shown = {t.params["lr"]: (t.value, t.user_attrs["over_limits"]) for t in optuna_trials(folder)["bowl/ew"]}
    assert [shown[lr] for lr in ERRORS] == [
        pytest.approx(each) for each in [(-7.5, 0), (-52.5, 25), (-27.5, 35)]
    ]
    assert objective(folder, "bowl/ew") == "validation weighted Δm (%)"


def test_an_auxiliary_task_is_shown_and_has_no_reference_to_lend(tmp_path):
    fields = {"methods": ["ew"], "epochs": 1, "final_seeds": 1, "search": {"lr": 1e-4, "weight_decay": 0}}
    study = bowl_study(tasks=("a", "=<b>"), **fields)
    mtl_search.run(study | {"goal": {"importance": {"=<b>": 0}}}, tmp_path / "one", workers=1, quiet=True)
    ew, reference = csv.DictReader(io.StringIO(printed("results", tmp_path / "one", "--csv")))
    assert ew["'=<b>.error"] and not reference["'=<b>.error"] and reference["a.error"]
    page = report_of(tmp_path / "one")
    assert "=&lt;b&gt; × 0" in page and "=<b>" not in page
    with pytest.raises(InputError, match="has no baseline for =<b>"):
        lent = study | {"baseline": {"from": str(tmp_path / "one")}}
        mtl_search.run(lent, tmp_path / "two", workers=1, quiet=True)


@pytest.mark.parametrize("final_seeds", [0, 2])
def test_the_conclusion_says_that_the_leader_breaks_the_limits(final_seeds):
    def metric(run, epoch, split, task, name):
        return ERRORS[{"ew": 1e-4, "rlw": 1e-3}[run.method]][task == "b"]

    fields = {"methods": ["ew", "rlw"], "baseline": ONES, "final_seeds": final_seeds}
    conclusion = wording.conclusion(scripted(metric, goal={"limits": {"a": 2}}, **fields))
    assert "What to use: ew" in conclusion and "because it is 28.00 points over the limits" in conclusion


def test_the_front_holds_what_nothing_beats():
    assert pareto_front([(0, 3), (1, 1), (2, 1), (2, 0), (-1, 3), (2, 1)]) == [(2, 1), (0, 3)]


def test_the_figure_marks_the_front_the_winner_and_the_limit():
    fields = {"methods": ["ew"], "baseline": ONES, "search": {"lr": list(ERRORS)}}
    state = scripted_state(trading, goal={"limits": {"a": 2}}, **fields)
    (view,) = trade_off(state, ["ew"], timed_results(state)["comparison"]["choice"]).views
    front, runs, winner = ([*each["x"], *each["y"]] for each in view.data)
    assert front == pytest.approx([0, -30, 10, 80]) and winner == pytest.approx([0, 10])
    assert len(runs) == 6 and view.layout["shapes"][0]["x1"] == -2


def test_with_many_tasks_the_figure_sets_each_against_the_rest():
    def metric(run, epoch, split, task, name):
        return 1.0 if run.task else {"a": 0.9, "b": 1.1, "c": 0.7}[task]

    views = trade_off(scripted_state(metric, tasks="abc", methods=["ew"]), ["ew"], "ew").views
    assert [view.label for view in views] == ["b", "a", "c"]
    assert [*views[0].data[-1]["x"], *views[0].data[-1]["y"]] == pytest.approx([-10, 20])
