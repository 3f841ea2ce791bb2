"""The evidence in search.json, as earlier releases wrote it."""

import json
from dataclasses import replace

import pytest

import mtl_search
from mtl_search.core.trainer import ProblemInfo
from mtl_search.spec.loading import load_study
from mtl_search.store.folder import Manifest, SearchFolder
from mtl_search.store.record import RecordWriter
from tests.support.searches import bowl_study

SCORES = {"a": {"error": 1.0}, "b": {"error": 2.0}}
RATES = {"peak": 0.1, "end": 0.1, "idle_share": 0.0, "later_peak": 1.0, "later_end": 0.0}
FACTS = {
    "table_findings": [["rare-f1", "", "It is rare.", "Use auc."]],
    "constant": {"val": SCORES, "test": SCORES},
    "shared_samples": [{"splits": ["val", "test"], "task": None, "shared": 5, "of": 9, "examples": [[3, 0]]}],
    "misused_metrics": [{"kind": "swapped", "name": "a.error", "detail": "r2_score"}],
    "schedule": {"by_step": False, "steps": 4, **RATES},
    "resplit": [{"line": "width", "value": 3, "split": "Problem.val"}],
    "reference_problem": ["epochs: 4 -> 8"],
}


def folder_with(path, facts):
    folder, loaded = SearchFolder(path), load_study(bowl_study())
    folder.write(Manifest("made-up", loaded, ProblemInfo(metrics=loaded.study.problem.metrics), None, None))
    RecordWriter(folder.record_file).close()
    stored = json.loads(folder.manifest_file.read_text())
    stored["problem"]["facts"] = facts
    folder.manifest_file.write_text(json.dumps(stored))
    return folder


def test_it_gives_its_warnings_and_is_written_back_as_it_was(tmp_path):
    folder = folder_with(tmp_path, FACTS)
    results = mtl_search.results(tmp_path)
    said = {each["code"]: each["evidence"] for each in results["findings"]}
    assert list(said) == ["metric-swapped", "line-resplit", "rare-f1", "schedule", "shared-samples"]
    assert said["rare-f1"] == "It is rare."
    assert said["shared-samples"].startswith(
        "5 of 9 test samples are validation samples too (test[0] is val[3])"
    )
    assert results["baseline"]["other_network"] == "epochs: 4 -> 8"
    folder.write(folder.read())
    assert json.loads(folder.manifest_file.read_text())["problem"]["facts"] == FACTS


def test_other_evidence_does_not_make_it_another_problem_whose_checkpoints_would_be_dropped(tmp_path):
    before, now = (folder_with(tmp_path, facts).read().info for facts in (FACTS, {}))
    assert before == now != replace(now, fingerprint="other data")


@pytest.mark.parametrize("facts", [{"schedule": {"steps": "many"}}, ["schedule"]])
def test_damaged_evidence_is_named(tmp_path, facts):
    with pytest.raises(mtl_search.InputError, match=r"search\.json is damaged"):
        folder_with(tmp_path, facts).read()
