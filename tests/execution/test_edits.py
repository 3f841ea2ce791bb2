"""A study that is edited, and a folder that is moved or old."""

import json
import shutil
from pathlib import Path

import pytest

import mtl_search
from mtl_search import InputError
from tests.support.faults import outcome
from tests.support.searches import BOWL, bowl_study, cli, logged_epochs, optuna_trials, write_study

FORMAT_1 = Path(__file__).parents[1] / "folders" / "format-1"


def run(study, out):
    return mtl_search.run(study, out=out, workers=1)


def test_a_wider_study_trains_only_what_is_new(tmp_path, undisturbed):
    options, out = {"log": str(tmp_path / "log")}, tmp_path / "out"
    run(bowl_study(options=options, methods=["uw-so"], final_seeds=1, search={"lr": [1e-3, 1e-4]}), out)
    run(bowl_study(options=options), out)
    assert outcome(out) == undisturbed
    assert set(logged_epochs(tmp_path / "log").values()) == {1}


@pytest.mark.slow
def test_a_better_baseline_rescores_old_runs_everywhere(tmp_path, undisturbed):
    before = run(bowl_study(search={"lr": [1e-3]}), tmp_path)
    after = run(bowl_study(), tmp_path)
    assert before["baseline"]["val"] != after["baseline"]["val"]
    assert after["methods"] == undisturbed[0]["methods"]
    values = {trial.user_attrs["run"]: trial.value for trial in optuna_trials(tmp_path)["bowl/ew"]}
    assert all(values[key] == value for key, _, value, *_ in undisturbed[1]["bowl/ew"])


SEESAW = """
class Seesaw:
    def __init__(self, run, device): self.epoch = None
    def train_epoch(self, epoch): self.epoch = epoch; return {"a": 1, "b": 1}
    def evaluate(self, split): return {"a": {"error": 1 + self.epoch}, "b": {"error": 3 - self.epoch}}
    def save(self, folder): (folder / "epoch").write_text(str(self.epoch))
    def load(self, folder): self.epoch = int((folder / "epoch").read_text())
"""


def test_a_final_seed_is_retrained_when_a_new_reference_moves_its_best_epoch(tmp_path):
    (tmp_path / "seesaw.py").write_text(SEESAW)
    study = bowl_study(methods=["ew"], epochs=3, final_seeds=1)
    study["problem"] |= {"trainer": f"{tmp_path}/seesaw.py:Seesaw", "options": {}}
    for a, b, best_epoch in [(1, 2, 0), (2, 1, 2)]:
        found = run({**study, "baseline": {"a": {"error": a}, "b": {"error": b}}}, tmp_path / "out")
        assert found["methods"]["ew"]["seeds"][0]["test"]["a"]["error"] == 1 + best_epoch
        assert [path.read_text() for path in tmp_path.glob("out/weights/*/*/epoch")] == [str(best_epoch)]


@pytest.fixture
def project(tmp_path):
    """A copy of an interrupted search in format 1, beside its trainer."""
    return Path(shutil.copytree(FORMAT_1, tmp_path / "my project; #1?"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_folder_of_format_1_opens_and_resumes_after_a_move(project):
    partial = mtl_search.results(project / "search")
    assert not partial["finished"] and partial["epochs"]["search"] > 0
    errors = cli("resume", project / "search").stderr
    assert "damaged" not in errors and "code has changed" not in errors
    found, expected = (
        mtl_search.results(project / "search"),
        json.loads((project / "expected.json").read_text()),
    )
    assert found["epochs"] == expected["epochs"]
    for name, method in expected["methods"].items():
        assert found["methods"][name]["best"] == method["best"]
        assert found["methods"][name]["test_delta_m"]["values"] == pytest.approx(
            method["test_delta_m"]["values"]
        )
    # Its checkpoints were used: no epoch that it held was trained again.
    trained = (project / "epochs.log").read_text().splitlines()
    assert len(trained) == sum(found["epochs"].values()) - sum(partial["epochs"].values())


@pytest.mark.parametrize(
    ("override", "difference"),
    [("epochs=9", "epochs: 4 -> 9"), ("problem.options.width=2", "problem.options.width: not set -> 2")],
)
def test_an_incomparable_change_is_refused_with_the_difference(project, override, difference):
    before = (project / "search/search.json").read_bytes()
    assert difference in cli("resume", project / "search", "--set", override, status=2).stderr
    assert (project / "search/search.json").read_bytes() == before


def test_a_newer_format_is_refused_untouched(project):
    manifest = project / "search/search.json"
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 99'))
    before = contents(project)
    with pytest.raises(InputError, match="format version 99 is newer"):
        run(bowl_study(), project / "search")
    assert contents(project) == before


def test_a_folder_of_other_files_is_refused_untouched(tmp_path):
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / "checkpoints/mine.pt").write_text("precious")
    with pytest.raises(InputError, match="not a search folder"):
        run(bowl_study(), tmp_path)
    assert list(contents(tmp_path).values()) == [b"precious"]


def test_an_edit_to_a_neighbour_of_the_users_code_gets_a_warning(tmp_path, capfd):
    shutil.copy(BOWL, tmp_path / "neighbour.py")
    (tmp_path / "loop.py").write_text("from neighbour import Bowl\n")
    study = bowl_study(methods=["ew"])
    study["problem"]["trainer"] = "loop.py:Bowl"
    run(write_study(tmp_path, study), tmp_path / "out")
    assert "code has changed" not in capfd.readouterr().err
    (tmp_path / "neighbour.py").write_text(BOWL.read_text() + "# edited\n")
    run(tmp_path / "study.yaml", tmp_path / "out")
    assert "your code has changed since this search last ran (neighbour.py)" in capfd.readouterr().err


@pytest.mark.slow
def test_changed_data_is_refused(tmp_path):
    table = tmp_path / "table.csv"
    table.write_text("x,a,b\n" + "".join(f"{i * i},{i % 7},{i % 11}\n" for i in range(100)))
    problem = {"kind": "table", "path": str(table), "targets": {"a": "regression", "b": "regression"}}
    study = {**bowl_study(methods=["ew"], epochs=1, final_seeds=0), "problem": problem}
    run(study, tmp_path / "out")
    table.write_text(table.read_text().replace("2500,1,6", "2500,2,6"))
    with pytest.raises(InputError, match=r"cannot be compared.*\n.*the data"):
        run(study, tmp_path / "out")


def test_a_folder_that_has_lost_its_record_is_refused_with_its_weights_kept(project):
    (project / "search/record.db").unlink()
    assert "has lost its record.db" in cli("resume", project / "search", status=2).stderr
    assert len(list(project.glob("search/weights/*"))) == 2
