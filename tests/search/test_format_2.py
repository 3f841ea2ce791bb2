"""Random studies under every strategy, as the release of folder format 2 ran them and left them."""

import json
import os
from pathlib import Path

import pytest

import mtl_search
from mtl_search.migration import unrecorded_decisions
from mtl_search.store.folder import SearchFolder
from mtl_search.store.record import read_record
from tests.search import transcripts
from tests.support.releases import run_release

RELEASE = "5cf6514"
# The last three are interrupted after a cut that today's race would not make.
SEEDS = sorted({*range(int(os.environ.get("MTL_SEARCH_TEST_STUDIES", 35))), 51, 273, 375})


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    place = tmp_path_factory.mktemp("format-2")
    run_release(RELEASE, Path(transcripts.__file__), place, ".", *SEEDS)
    return place


def released(written, seed):
    return json.loads((written / f"{seed}.json").read_text())


def is_raced(seed):
    return transcripts.random_study(seed)["search"]["strategy"] == "fast"


def assert_same_results(found, expected):
    """Keys have been added to the comparison, and its ranking has been corrected for lost seeds."""
    found = json.loads(json.dumps(found))
    ours, theirs = found.pop("comparison"), expected.pop("comparison")
    added = [each for each in found["findings"] if each["code"] == "earlier-definition"]
    for finding in added:
        found["warnings"].pop(found["findings"].index(finding))
        found["findings"].remove(finding)
    assert found == expected
    if not ours["lost_seeds"]:
        assert all(
            ours[key] == theirs[key] for key in ("ranking", "margin", "p_value", "choice", "mean_ranks")
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [seed for seed in SEEDS if not is_raced(seed)])
def test_a_study_asks_for_the_same_runs_and_gives_the_same_json(written, seed):
    found, expected = transcripts.transcript(seed), released(written, seed)
    if "results" in expected:
        assert_same_results(found.pop("results"), expected.pop("results"))
    assert found == expected


@pytest.mark.slow
def test_some_of_the_races_have_to_end_among_their_survivors(written):
    folders = [folder for seed in SEEDS if (folder := SearchFolder(written / str(seed))).holds_a_search()]
    added = (unrecorded_decisions(each, each.read(), read_record(each.record_file)) for each in folders)
    assert any(question.startswith("survivors") for each in added for question in each)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_folder_opens_and_ends_with_nothing_retrained(written, seed):
    folder, expected = SearchFolder(written / str(seed)), released(written, seed)
    if "refusal" in expected:
        assert not folder.path.exists()
        return
    before = mtl_search.results(folder.path)
    if before["epochs"] == expected["results"]["epochs"]:
        assert_same_results(before, expected["results"])
    manifest, record, paused = folder.read(), read_record(folder.record_file), folder.checkpointed_runs()
    decided = dict(record.decisions)
    record.decisions |= unrecorded_decisions(folder, manifest, record)
    without_checkpoint = {key: each.epochs for key, each in record.runs.items() if key not in paused}
    state, _ = transcripts.search(manifest.loaded.study, record, seed)
    assert state.finished and decided.items() <= record.decisions.items()
    assert without_checkpoint == {key: record.runs[key].epochs for key in without_checkpoint}
