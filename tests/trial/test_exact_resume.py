"""A run that was paused, killed and resumed on another worker, against the same code run once by itself."""

import os
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import torch

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.execution.devices import place_workers
from mtl_search.execution.local.executor import LocalExecutor
from mtl_search.execution.messages import Crashed, Ended
from mtl_search.spec.loading import load_study
from tests.support.segments import segment, train

pytestmark = pytest.mark.slow

PROJECTS = Path(__file__).with_name("projects.py")
METRICS = {"a": {"mse": "min"}, "a_b": {"mse": "min"}}
RUN = RunConfig(method="ew", lr=0.05, weight_decay=0.01, seed=3, epochs=5)


def workers_of(problem, per_run=1):
    study = {"name": "t", "problem": {**problem, "metrics": METRICS}, "epochs": 5, "methods": ["ew", "uw"]}
    return closing(
        LocalExecutor(load_study(study).source(), place_workers("cpu", 1, 1, per_run=per_run), 120)
    )


def take(executor, until, run=RUN, folder="run"):
    scoring = Scoring(METRICS, {task: {"mse": 1.0} for task in METRICS})
    work = replace(segment(Path.cwd() / folder, until=until, final=True), run=run, scoring=scoring)
    return train(executor, work)[-1]


def alone(*command):
    done = subprocess.run(
        [sys.executable, *command], env={**os.environ, "OMP_NUM_THREADS": "1"}, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    return final_weights()


def final_weights():
    weights = torch.load("final.pt")
    Path("final.pt").unlink()
    return weights


@pytest.mark.parametrize(
    ("function", "is_script"),
    [("loop", False), ("loop", True), ("with_lightning", False), ("with_transformers", False)],
)
def test_it_is_their_training(function, is_script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = alone(PROJECTS, function)
    script = {"command": [sys.executable, str(PROJECTS), function, "search"]}
    with workers_of(script if is_script else {"function": f"{PROJECTS}:{function}"}) as executor:
        paused = take(executor, 1)
        assert isinstance(paused, Ended) and len(paused.history) == 1, paused
        assert len(take(executor, 3).history) == 3 and not Path("final.pt").exists()
        Path("die-in-4").touch()
        assert isinstance(take(executor, 5), Crashed) and not Path("die-in-4").exists()
        ended = take(executor, 5)
        assert isinstance(ended, Ended) and not ended.tested.on_validation and not ended.early, ended
        torch.testing.assert_close(final_weights(), expected, rtol=0, atol=0)
        assert not {kind for each in ended.history for kind in each.batches or ()} & {
            "unsaved-state",
            "setting-unread",
        }
        if not is_script:
            # A method with parameters of its own.
            run = replace(RUN, method="uw")
            whole, unbroken = take(executor, 5, run, "whole"), final_weights()
            take(executor, 2, run, "parts")
            assert take(executor, 5, run, "parts").tested == whole.tested != ended.tested
            torch.testing.assert_close(final_weights(), unbroken, rtol=0, atol=0)
            assert whole.history[0].weights != whole.history[-1].weights


def test_a_function_under_ddp(tmp_path, monkeypatch):
    loopback = next(name for name, each in psutil.net_if_addrs().items() if each[0].address == "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    monkeypatch.chdir(tmp_path)
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    expected = alone("-m", "torch.distributed.run", *rendezvous, "--nproc-per-node=2", PROJECTS, "with_ddp")
    with workers_of({"function": f"{PROJECTS}:with_ddp"}, per_run=2) as executor:
        assert len(take(executor, 2).history) == 2
        ended = take(executor, 5)
    assert ended.early and len(ended.history) == 4 and not ended.tested.on_validation
    torch.testing.assert_close(final_weights(), expected, rtol=0, atol=0)
    assert torch.load(next(tmp_path.rglob("model.pt"))).keys() == expected[0].keys()
