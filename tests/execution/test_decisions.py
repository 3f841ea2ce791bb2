"""A stage's winner is read from the record, and not worked out again."""

import json
import shutil
from pathlib import Path

import pytest

import mtl_search
from mtl_search.search.bracket import Bracket
from tests.support.paper_size import write_search
from tests.support.searches import bowl_study

FOLDERS = Path(__file__).parents[1] / "folders"


@pytest.fixture
def change_every_strategy(monkeypatch):
    """As a later release might: from here on, the worst run wins."""
    ranked = Bracket.ranked
    return lambda: monkeypatch.setattr(Bracket, "ranked", lambda *arguments: ranked(*arguments)[::-1])


@pytest.mark.parametrize("strategy", ["paper", "fast"])
def test_a_changed_strategy_leaves_a_finished_search_as_it_is(tmp_path, change_every_strategy, strategy):
    search = {"strategy": strategy, "lines": {"dropout": [0, 0.1]}}
    study = bowl_study(methods=["ew", "uw-so", "scalarization"], options={"dropout": 0.3}, search=search)
    write_search(tmp_path, study)
    before = mtl_search.results(tmp_path)
    change_every_strategy()
    assert before["finished"] and mtl_search.results(tmp_path) == before


@pytest.mark.slow
def test_a_changed_strategy_decides_only_what_an_edit_opens(tmp_path, change_every_strategy):
    before = mtl_search.run(bowl_study(methods=["ew"]), out=tmp_path, workers=1, quiet=True)
    change_every_strategy()
    after = mtl_search.run(bowl_study(methods=["ew", "dwa"]), out=tmp_path, workers=1, quiet=True)
    assert (after["baseline"], after["methods"]["ew"]["seeds"]) == (
        before["baseline"],
        before["methods"]["ew"]["seeds"],
    )
    assert after["methods"]["dwa"]["best"]["lr"] != after["methods"]["ew"]["best"]["lr"]


@pytest.mark.slow
def test_an_old_folder_keeps_the_defaults_that_it_began_with_under_run_too(tmp_path):
    project = Path(shutil.copytree(FOLDERS / "format-1", tmp_path / "project"))
    study = json.loads((project / "search/search.json").read_text())["study"]
    del study["baseline_seeds"]
    (project / "study.yaml").write_text(json.dumps(study))
    expected = json.loads((project / "expected.json").read_text())["epochs"]
    for _ in range(2):
        assert mtl_search.run(project / "study.yaml", out=project / "search", workers=1)["epochs"] == expected
    more = mtl_search.run(project / "study.yaml", out=project / "search", overrides=["baseline_seeds=2"])
    assert more["epochs"]["baseline"] == expected["baseline"] + 2 * 2 * study["epochs"]
