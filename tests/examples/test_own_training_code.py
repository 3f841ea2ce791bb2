"""The examples that keep their own loop, each beside its plain version."""

import difflib
import shutil
from pathlib import Path

import pytest

import mtl_search
from tests.support.searches import faults_found

EXAMPLES = Path(__file__).parents[2] / "examples"
NAMES = ["own_loop", "own_script", "own_lightning", "own_hugging_face"]


@pytest.mark.parametrize("name", NAMES)
def test_at_most_six_lines_change(name):
    plain, changed = (
        [line for line in (EXAMPLES / name / file).read_text().splitlines() if line]
        for file in ("plain.py", "train.py")
    )
    edits = [
        each for each in difflib.SequenceMatcher(None, plain, changed).get_opcodes() if each[0] != "equal"
    ]
    assert 0 < sum(end - start for *_, start, end in edits) <= 6
    assert sum(end - start for _, start, end, *_ in edits) <= 6


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_it_is_searched(name, tmp_path):
    shutil.copytree(EXAMPLES / name, tmp_path / name)
    short = ["methods=[uw]", "search.lr=[0.01]", "final_seeds=1"]
    if name == "own_script":  # each of its runs starts Python and torch
        short += ["search.lines={}", "final_seeds=0", "baseline={price: {mse: 1}, days: {mse: 1}}"]
    found = mtl_search.run(tmp_path / name / "study.yaml", tmp_path / "out", workers=1, overrides=short)
    assert found["finished"] and found["methods"]["uw"]["val_delta_m"] < 100
    assert faults_found(found) == ({"no-test-split"} if name == "own_lightning" else set())
