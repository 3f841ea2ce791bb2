import json
from pathlib import Path

import pytest

import mtl_search
from tests.support.releases import run_release

pytestmark = pytest.mark.slow


def test_a_search_keeps_reading_its_table_as_it_began(tmp_path):
    run_release("5cf6514", Path(__file__).with_name("released_search.py"), tmp_path)
    before = json.loads((tmp_path / "results.json").read_text())
    for seeds in (2, 3):
        edit = [f"final_seeds={seeds}"]
        after = mtl_search.run(tmp_path / "study.yaml", tmp_path / "search", workers=1, overrides=edit)
        assert after["methods"]["ew"]["seeds"][0]["test"] == before["methods"]["ew"]["seeds"][0]["test"]
        assert after["epochs"]["final"] == seeds
