"""A raced baseline pauses, and must still be scored on test at its best epoch."""

import shutil
import sys

import pytest

import mtl_search
from tests.support.searches import BOWL, bowl_study, write_study

SEARCH = {"strategy": "fast", "lr": [1e-3, 1e-4], "weight_decay": 1e-4, "widen": False}


def test_the_best_epoch_may_lie_before_a_pause(tmp_path):
    study = bowl_study(methods=["ew"], final_seeds=0, options={"best_at": 0.1}, search=SEARCH)
    found = mtl_search.run(study, out=tmp_path, workers=1, quiet=True)
    assert found["baseline"]["val"]["a"]["error"] == pytest.approx(1, abs=1e-4)
    assert found["baseline"]["test"]["a"]["error"] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("state", ["", "--state {checkpoint}"], ids=["starts again", "goes on"])
def test_a_command_gives_the_reference_of_its_best_epoch(tmp_path, state):
    shutil.copy(BOWL.with_name("script.py"), tmp_path)
    study = bowl_study(methods=["ew"], final_seeds=0, epochs=12, baseline={"b": {"error": 1}}, search=SEARCH)
    command = (
        f"{sys.executable} script.py --lr {{lr}} --epochs {{epochs}} --log {{log}} --task {{task}} {state}"
    )
    study["problem"] = {"command": command, "metrics": study["problem"]["metrics"]}
    found = mtl_search.run(write_study(tmp_path, study), out=tmp_path / "out", workers=1, quiet=True)
    assert found["baseline"]["test"]["a"]["error"] == pytest.approx(1.001)
