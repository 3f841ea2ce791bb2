"""The example of a method of one's own, from its check to its LaTeX table."""

import json
import shutil
from pathlib import Path

import pytest

import mtl_search
from mtl_search import InputError
from mtl_search.execution.cluster.user_code import gather
from mtl_search.execution.worker.problem import LoadedProblem
from mtl_search.spec.loading import load_study
from tests.support.searches import cli, faults_found, optuna_trials

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_method"
MINE = {
    "name": "mine & <b>",
    "class": "softened.py:Softened",
    "grid": {"power": [0, 0.5, 1]},
    "options": {"smoothing": 0.9},
}
SHRUNK = ["problem.pairs=128", "problem.held_out_pairs=64", "epochs=4", "final_seeds=2", "search.lr=0.01"]


def overrides(*methods):
    return [*SHRUNK, f"methods={json.dumps(methods)}"]


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return Path(shutil.copytree(EXAMPLE, tmp_path / "project")) / "study.yaml"


@pytest.mark.slow
def test_it_is_searched_and_shown_under_its_own_name(study, tmp_path):
    assert len((EXAMPLE / "softened.py").read_text().splitlines()) < 30
    out, name, settings = tmp_path / "out", MINE["name"], overrides("ew", MINE)
    checked = cli("check", study, *(f"--set={each}" for each in settings)).stdout
    assert (
        f"ok: {name} trains, returns its metrics, and continues exactly" in checked
        and "warning" not in checked
    )
    found = mtl_search.run(study, out=out, workers=2, overrides=settings, quiet=True)
    assert found["methods"][name]["best"]["power"] in MINE["grid"]["power"]
    assert not faults_found(found)
    trials = optuna_trials(out)[f"own-method/{name}"]
    assert sorted(trial.params["power"] for trial in trials) == MINE["grid"]["power"]
    assert sorted(trial.state.name for trial in trials) == ["COMPLETE", "COMPLETE", "PRUNED"]
    assert r"mine \& $<$b$>$" in cli("results", out, "--latex").stdout
    cli("export", out, "--method", name, "--output", tmp_path / "winner.pt")
    assert json.loads((tmp_path / "winner.json").read_text())["settings"] == found["methods"][name]["best"]
    cli("report", out)
    assert "mine &amp; &lt;b&gt;" in (page := (out / "report.html").read_text()) and name not in page


def test_it_travels_to_a_machine_that_lacks_its_file(study, tmp_path):
    loaded = load_study(study, overrides(MINE))
    code = gather(loaded.source())
    shutil.rmtree(study.parent)
    problem = LoadedProblem(code.install(tmp_path / "copy"))
    assert "softened.py" in problem.describe().code
    assert problem.trainer(loaded.source().methods[0], "cpu").train_epoch(0)["left"] > 0


@pytest.mark.parametrize(
    ("change", "edit", "message"),
    [
        ({"class": "softened.py:Softer"}, None, "has no `Softer`"),
        ({}, ("import torch", "import not_installed"), "No module named 'not_installed'"),
        ({"grid": {"pwer": [1]}}, None, "takes no `pwer`"),
        ({}, ('self.register_buffer("mean", torch.ones(tasks))', "self.mean = torch.ones(tasks)"), "`mean`"),
    ],
)
def test_a_faulty_class_is_refused_before_the_search(study, change, edit, message):
    file = study.with_name("softened.py")
    file.write_text(file.read_text().replace(*edit or ("", "")))
    with pytest.raises(InputError, match=message):
        LoadedProblem(load_study(study, overrides(MINE | change)).source()).describe()


def test_a_missing_extra_is_named_before_the_data_is_loaded(study, monkeypatch):
    monkeypatch.setattr("mtl_search.execution.worker.problem.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pcgrad needs torchjd\. Run `pip install .torchjd"):
        LoadedProblem(load_study(study, overrides("pcgrad")).source()).describe()
