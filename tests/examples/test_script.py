from pathlib import Path

import pytest

import mtl_search
from tests.support.searches import cli, faults_found

pytestmark = pytest.mark.slow

STUDY = Path(__file__).parents[2] / "examples/script/study.yaml"
SHRUNK = ["epochs=4", "final_seeds=2", "search.lr=0.15", "search.weight_decay=1e-3"]


def test_the_script_example_passes_check_and_gives_a_healthy_search(tmp_path):
    checked = cli("check", STUDY, *(f"--set={each}" for each in SHRUNK)).stdout
    assert checked.count("continues exactly") == 4 and "warning" not in checked
    results = mtl_search.run(STUDY, out=tmp_path, workers=2, overrides=SHRUNK, quiet=True)
    assert results["methods"]["scalarization"]["test_delta_m"] and not faults_found(results)
