"""Searches that the release of folder format 1 made with its `fast`, which is gone."""

import json
import shutil
from pathlib import Path

import pytest

import mtl_search
from mtl_search.analysis.reading import read_search
from mtl_search.migration import unrecorded_decisions
from mtl_search.search.decision import decide
from mtl_search.store.folder import SearchFolder
from mtl_search.store.record import read_record
from tests.support.releases import run_release
from tests.support.searches import cli
from tests.support.simulation import train_in_memory

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "tests" / "folders" / "format-1-fast"
RELEASE = "212dfde"
SEEDS = range(24)


def figures(results):
    names = ("best", "val_delta_m", "test_delta_m")
    methods = {method: [each[name] for name in names] for method, each in results["methods"].items()}
    return methods, [results["baseline"][name] for name in ("best", "val", "test")], results["epochs"]


def resume(folder, *flags):
    cli("resume", folder, "--workers", 1, *flags)
    return mtl_search.results(folder)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Made-up searches, some edited and some interrupted, each with the release's own results."""
    place = tmp_path_factory.mktemp("format-1")
    run_release(RELEASE, Path(__file__).with_name("format_1_writer.py"), place, ".", SEEDS[0], SEEDS[-1])
    return place


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_winners_stay_and_no_run_that_lost_its_checkpoint_goes_on(written, seed):
    folder = SearchFolder(written / str(seed))
    expected, found = json.loads((folder.path / "expected.json").read_text()), mtl_search.results(folder.path)
    if expected["finished"]:
        assert found["finished"] and not read_search(folder)[1].ready()
        assert figures(found) == figures(expected)
        return
    manifest, record, paused = folder.read(), read_record(folder.record_file), folder.checkpointed_runs()
    known = (manifest.loaded.study, manifest.info.metrics, record, None)
    record.decisions |= unrecorded_decisions(folder, manifest, record)
    cut = {key: each.epochs for key, each in record.runs.items() if key not in paused}
    state = train_in_memory(lambda: decide(*known), record, lambda run, epoch: 1.1 + 1 / (epoch + 1))
    assert state.finished
    if not expected["edited"]:
        assert cut == {key: record.runs[key].epochs for key in cut}
    for name, method in expected["methods"].items():
        if method["best"]:
            assert found["methods"][name]["best"] == method["best"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["finished", "interrupted"])
def test_a_kept_sample_resumes_with_its_winners_and_retrains_nothing(tmp_path, name):
    project = Path(shutil.copytree(SAMPLES, tmp_path / "project"))
    expected = json.loads((project / f"{name}.json").read_text())
    before = mtl_search.results(project / name)
    assert before["finished"] == expected["finished"] and figures(before) == figures(expected)
    for _ in range(2):
        after = resume(project / name)
    log = project / "epochs.log"
    trained = log.read_text().splitlines() if log.exists() else []
    assert after["finished"] and len(trained) == sum(after["epochs"].values()) - sum(
        before["epochs"].values()
    )
    assert bool(trained) != expected["finished"]
    assert figures(after)[1] == figures(expected)[1]
    for method, each in expected["methods"].items():
        assert each["best"] in (None, after["methods"][method]["best"])


@pytest.mark.slow
def test_an_edit_on_resuming_keeps_the_old_winners_and_their_references(tmp_path):
    project = Path(shutil.copytree(SAMPLES, tmp_path / "project"))
    expected = figures(json.loads((project / "finished.json").read_text()))
    found = figures(resume(project / "finished", "--set", "methods=[uw-so, rlw]"))
    assert (found[0]["uw-so"], found[1]) == (expected[0]["uw-so"], expected[1])


def test_another_search_takes_the_references_that_it_had(tmp_path):
    project = Path(shutil.copytree(SAMPLES, tmp_path / "project"))
    study = json.loads((project / "finished/search.json").read_text())["study"]
    (project / "study.yaml").write_text(
        json.dumps({**study, "methods": ["ew"], "baseline": {"from": "finished"}})
    )
    found = mtl_search.run(project / "study.yaml", out=project / "new", workers=1, quiet=True)
    assert (
        found["baseline"]["test"] == json.loads((project / "finished.json").read_text())["baseline"]["test"]
    )
