"""One fault gets one code, whatever the kind of problem. Its advice ends it, and what only looks like it gets none."""

import sys
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp

import pytest

from mtl_search import api
from mtl_search.analysis.results import timed_results
from mtl_search.core.errors import SearchError
from mtl_search.core.records import Record, RunRecord
from mtl_search.core.references import References
from mtl_search.execution.placing import place_study
from mtl_search.execution.rehearsal.check import check_study
from mtl_search.execution.worker.problem import LoadedProblem
from mtl_search.execution.worker.segment import train_segment
from mtl_search.search.decision import decide
from mtl_search.spec.loading import load_study
from tests.support import every_kind
from tests.support.in_process import InProcess
from tests.support.scripted import said
from tests.support.searches import faults_found, write_study
from tests.support.segments import segment

ENTRIES = {"factory": "factory", "trainer": "Trainer", "function": "function"}
EXAMPLES = Path(__file__).parents[2] / "examples"


class Project:
    def __init__(self, kind, folder):
        self.kind, self.folder = kind, folder

    def study(self, *faults, metric="m", direction="min", lr=(0.03, 0.001), problem=None, **fields):
        problem = {
            self.kind: f"{every_kind.__name__}:{ENTRIES[self.kind]}",
            "options": {"faults": faults, "metric": metric, "direction": direction},
            **({} if self.kind == "factory" else {"metrics": {task: {metric: direction} for task in "ab"}}),
            **(problem or {}),
        }
        search = {"lr": lr, "weight_decay": 0, "strategy": "exhaustive"}
        study = {
            "name": "t",
            "problem": problem,
            "epochs": 4,
            "methods": ["ew"],
            "final_seeds": 1,
            "search": search,
        }
        return write_study(self.folder, study | fields)

    def run(self, *faults, until=lambda run: False, **fields):
        """The results of a search with no driver, whose folder and storage would take most of the time."""
        loaded, kept = load_study(self.study(*faults, **fields)), Record()
        study, problem, folder = loaded.study, LoadedProblem(loaded.source()), mkdtemp(dir=self.folder)
        info = problem.describe()
        given = References(study.baseline, study.baseline) if isinstance(study.baseline, dict) else None
        while ready := (state := decide(study, info.metrics, kept, given, info.facts)).ready():
            run, epochs, tested = ready[0].run, ready[0].until, ready[0].tested
            if until(run):
                break
            work = replace(
                segment(Path(folder, run.key), until=epochs), run=run, tested=tested, scoring=state.scoring
            )
            ended = train_segment(work, problem, worker="", device="cpu", report=bool, should_pause=bool)
            record = kept.runs[run.key] = RunRecord(run, tested=ended.tested, diverged=ended.diverged)
            for epoch in ended.history:
                record.append(epoch)
        return timed_results(state)

    def check(self, *faults, **fields):
        return checked(self.study(*faults, **fields))


def checked(study):
    loaded = load_study(study)
    try:
        return "\n".join(check_study(loaded, place_study(loaded, "cpu", None, print)[0]))
    except SearchError as error:
        return str(error)


@pytest.fixture(autouse=True)
def in_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("mtl_search.running.LocalExecutor", InProcess)
    monkeypatch.setattr("mtl_search.execution.rehearsal.runs.LocalExecutor", InProcess)


@pytest.fixture(params=ENTRIES)
def project(request, tmp_path):
    return Project(request.param, tmp_path)


@pytest.mark.slow
def test_with_every_fault_mended_nothing_is_said(project):
    assert faults_found(project.run(lr=0.03)) == set()


@pytest.mark.slow
def test_an_error_that_is_maximised_is_named_in_place_of_the_grids_edge(project):
    found = project.run(direction="max")
    assert {each["code"] for each in found["findings"]} == {"metric-direction"}
    advice = "under `minimize`" if project.kind == "factory" else "as `m: min`"
    assert "b.m is listed to be maximised" in said(found, "metric-direction")
    assert advice in said(found, "metric-direction")


@pytest.mark.slow
def test_splits_of_another_scale_are_named(project):
    found = project.run("raw-val", lr=0.03)
    assert faults_found(found) == {"splits-disagree"}
    assert ("the targets of b" if project.kind == "factory" else "b.m is") in said(found, "splits-disagree")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "mended", "code", "names"),
    [
        (["detached"], ["detached", "frozen"], "unreached-parameters", "reached trunk.weight, trunk.bias,"),
        (["left-out"], ["left-out", "frozen"], "untrained-parameters", "has trunk.weight, trunk.bias,"),
        (["plain-list"], ["module-list"], "untrained-parameters", "has more.0.weight, more.0.bias,"),
    ],
)
def test_parameters_that_never_train_are_named(project, fault, mended, code, names):
    assert names in said(project.run(*fault, lr=0.03), code).replace("net.", "")
    assert faults_found(project.run(*mended, lr=0.03)) == set()


@pytest.mark.slow
def test_check_names_the_same_faults(project):
    found = project.check("detached", "raw-test", metric="mae", direction="max")
    assert all(
        f"[{code}]" in found for code in ("unreached-parameters", "splits-disagree", "metric-direction")
    )


@pytest.mark.slow
def test_the_baselines_show_a_detached_trunk_before_any_method_trains(tmp_path):
    project = Project("factory", tmp_path)
    for tasks, codes in (("a", set()), ("ab", {"unreached-parameters"})):
        found = project.run("detached", lr=0.03, until=lambda run, tasks=tasks: run.task not in list(tasks))
        assert faults_found(found) == codes
    assert "reached trunk.weight, trunk.bias," in said(found, "unreached-parameters")


@pytest.mark.slow
def test_a_gradient_that_is_not_finite_is_named_with_its_task(project):
    found = project.run("root", lr=0.03)
    assert said(found, "nan-gradient").count("The gradient of") == 1
    assert "The gradient of b is not finite" in said(found, "nan-gradient") and "lower" not in str(
        found["warnings"]
    )
    assert faults_found(project.run("root", "epsilon", lr=0.03)) == set()


def test_clipping_spreads_the_gradient_and_check_still_finds_its_task(tmp_path):
    found = Project("factory", tmp_path).check("root", problem={"clip_grad_norm": 1})
    assert "The gradient of b is" in found and "lower" not in found


@pytest.mark.parametrize("kind", ["factory", "function"])
@pytest.mark.parametrize("method", ["ew", "pcgrad"])
def test_the_task_is_found_with_no_single_task_run(tmp_path, kind, method):
    given = {task: {"m": 1} for task in "ab"}
    found = Project(kind, tmp_path).run("root", baseline=given, methods=[method])
    assert "The gradient of b is" in said(found, "nan-gradient")


@pytest.mark.slow
@pytest.mark.parametrize(("faults", "lr"), [(["gap"], 0.03), (["sgd"], [0.03, 1e4])], ids=["data", "rate"])
def test_other_divergence_is_not_blamed_on_a_gradient(project, faults, lr):
    found = project.run(*faults, lr=lr)
    assert found["diverged"] and not said(found, "nan-gradient")


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["thawed", "scaler"])
def test_a_trunk_that_thaws_late_and_skipped_steps_are_no_fault(project, fault):
    assert faults_found(project.run(fault, lr=0.03)) == set()


@pytest.mark.slow
@pytest.mark.parametrize(("faults", "scales"), [(["noise"], {}), ([], {"a": 1e-6})])
def test_overfitting_and_a_starved_task_are_no_fault(tmp_path, faults, scales):
    found = Project("factory", tmp_path).run(*faults, lr=0.03, epochs=8, problem={"loss_scales": scales})
    assert faults_found(found) <= {"deciding-metric"}


@pytest.mark.slow
def test_a_script_that_only_logs_gives_the_direction_and_the_splits(tmp_path):
    code = (EXAMPLES / "script/train.py").read_text()
    study = (EXAMPLES / "script/study.yaml").read_text().replace("python", sys.executable)
    (tmp_path / "train.py").write_text(code.replace("\nstart =", "\ntargets[test] *= 100\nstart ="))
    (tmp_path / "study.yaml").write_text(study.replace("days: {mse: min}", "days: {mse: max}"))
    short = ["epochs=4", "methods=[ew]", "final_seeds=1", "search={lr: [0.1], weight_decay: 0}"]
    found = api.run(tmp_path / "study.yaml", tmp_path / "out", workers=1, overrides=short, quiet=True)
    assert "price.mse is" in said(found, "splits-disagree")
    assert "days.mse" in said(found, "metric-direction") and "price" not in said(found, "metric-direction")
