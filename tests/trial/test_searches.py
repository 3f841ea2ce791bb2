"""Whole searches of a user's own code, and what comes home from them."""

import json
import subprocess
import sys
from contextlib import closing

import pytest
import torch
from jsonschema import validate

import mtl_search
from mtl_search.export import export_winner
from mtl_search.result_types import results_schema
from mtl_search.store.folder import SearchFolder
from tests.support.dask_cluster import DaskCluster
from tests.support.own_loop import SOUND, write_project
from tests.support.searches import cli, write_study

pytestmark = pytest.mark.slow

STOPS = ('scheduler.step(found["a"]["error"])', "if epoch == (0 if trial.lr > 0.02 else 2): break")
NO_TEST = ("    trial.test(lambda: scores(model, test[:]))\n", "")
HOME = "import sys, train, mtl_search; train.train(mtl_search.get_trial(winner='out', seed=int(sys.argv[1])))"


def test_early_stops_without_a_test_split_and_the_winner_at_home(tmp_path):
    wraps = (
        "model = build()",
        "model = nn.DataParallel(build()); model.module[1].p = trial.options['dropout']",
    )
    search = {"lr": [0.05, 0.01], "weight_decay": 0.01, "lines": {"dropout": [0.1, 0.3]}}
    fields = {"methods": ["uw-so"], "epochs": 8, "search": search, "problem": {"options": {"dropout": 0.1}}}
    found = mtl_search.run(
        write_project(tmp_path, STOPS, NO_TEST, wraps, **fields), tmp_path / "out", workers=1
    )
    validate(found, results_schema())
    method, shown = found["methods"]["uw-so"], cli("results", tmp_path / "out").stdout
    assert found["finished"] and not found["failed"] and found == mtl_search.results(tmp_path / "out")
    assert found["epochs"]["final"] == 2 * (1 if method["best"]["lr"] > 0.02 else 3)
    assert (
        method["test_delta_m"] is None
        and method["final_val_delta_m"] == found["comparison"]["scores"]["uw-so"]
    )
    assert "validation scores, mean of 2" in shown and "no-test-split" in shown and "test Δm" not in shown

    export_winner(SearchFolder(tmp_path / "out"), "uw-so", tmp_path / "winner.pt")
    described = json.loads((tmp_path / "winner.json").read_text())
    exec(SOUND, code := {})
    (model := code["build"]()).load_state_dict(torch.load(tmp_path / "winner.pt"))
    _, val, _ = code["random_split"](code["ROWS"], [24, 12, 12], torch.Generator().manual_seed(0))
    assert described["metrics"]["test"] is None
    assert code["scores"](model, val[:]) == described["metrics"]["val"]

    script = tmp_path / "train.py"
    script.write_text(script.read_text().replace(STOPS[1], f"if epoch == {described['epoch']}: break"))
    subprocess.run([sys.executable, "-c", HOME, str(described["seed"])], cwd=tmp_path, check=True)
    assert all(map(torch.equal, torch.load(tmp_path / "final.pt").values(), model.state_dict().values()))


def test_a_race_on_dask_whose_trainer_is_killed_gives_the_local_results(tmp_path):
    marker = tmp_path / "kill-once"
    dies = f"if epoch == 3 and os.path.exists({str(marker)!r}): os.unlink({str(marker)!r}); os.kill(os.getpid(), 9)"
    edits = [("import torch\n", "import os\nimport torch\n"), (STOPS[0], f"{STOPS[0]}\n        {dies}")]
    search = {"strategy": "fast", "lr": [0.05, 0.01], "weight_decay": 0.01, "widen": False}
    study = write_project(tmp_path, *edits, methods=["uw"], search=search)
    local = mtl_search.run(study, tmp_path / "local", workers=1, quiet=True)
    marker.touch()
    (tmp_path / "dask").mkdir()
    with closing(DaskCluster(tmp_path / "dask")) as cluster, cluster.worker():
        cli("run", study, "--out", tmp_path / "remote", "--scheduler", cluster.address)
    assert not marker.exists() and mtl_search.results(tmp_path / "remote") == local


def test_check_fails_at_a_trap_and_run_warns_of_it(tmp_path):
    study = write_project(tmp_path, ("optimizer, scheduler)", "optimizer)"), final_seeds=0)
    assert "train.py:25" in cli("check", study, status=1).stderr
    done = cli("run", study, "--out", tmp_path / "out", "--workers", 1)
    assert "[unsaved-state]" in done.stdout


def test_plan_counts_what_comes_before_the_loop(tmp_path):
    """The clock is the function's own sleep, so the test does not depend on the machine's speed."""
    study = write_project(tmp_path, ("    steps = 0", "    steps = 0; __import__('time').sleep(0.3)"))
    plan = json.loads(cli("plan", study, "--measure", "--json", "--workers", 1).stdout)
    runs = sum(stage["runs"] for stage in plan["stages"])
    assert plan["measured"]["start_seconds"] >= 0.3 and plan["measured"]["worker_hours"] * 3600 >= 0.3 * runs


STOPPING_SCRIPT = """
import json, sys
lr, seed = map(float, sys.argv[1:3])
for epoch in range(1 if lr > 0.05 else 5):
    scores = {"a": {"error": 1 + lr + seed / 100 + abs(epoch - 3)}}
    with open(sys.argv[3], "a") as log:
        print(json.dumps({"losses": {"a": 1}, **dict.fromkeys(sys.argv[4:], scores)}), file=log)
"""


@pytest.mark.parametrize(("strategy", "splits"), [("fast", "val test"), ("paper", "val")])
def test_a_plain_command_may_exit_early(tmp_path, strategy, splits):
    (tmp_path / "train.py").write_text(STOPPING_SCRIPT)
    study = {
        "name": "stops",
        "problem": {
            "command": f"python train.py {{lr}} {{seed}} {{log}} {splits}",
            "metrics": {"a": {"error": "min"}},
        },
        "epochs": 12,
        "methods": ["ew"],
        "final_seeds": 1,
        "baseline": {"a": {"error": 1}},
        "search": {"strategy": strategy, "lr": [0.1, 0.01], "weight_decay": 0},
    }
    found = mtl_search.run(write_study(tmp_path, study), tmp_path / "out", workers=1)
    [seed] = found["methods"]["ew"]["seeds"]
    assert not found["failed"] and found["epochs"]["final"] == 5 and not found["diverged"]
    assert seed["best_epoch"] == 3 and seed["val_delta_m"] == pytest.approx(
        100 * found["methods"]["ew"]["best"]["lr"] + seed["seed"]
    )
    assert seed["test_delta_m"] == (seed["val_delta_m"] if "test" in splits else None)
