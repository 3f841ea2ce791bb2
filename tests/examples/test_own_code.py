"""The examples of a user's own model and loop, and what such code may do inside a worker."""

import json
import math
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.support.searches import cli, faults_found, optuna_trials, write_study

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
SHORT = ["epochs=4", "final_seeds=1", "search.lr=[1e-2]", "search.weight_decay=1e-5", "methods=[uw-so]"]


def search(study, out, settings=()):
    done = cli("run", study, "--out", out, "--workers", 1, *(f"--set={each}" for each in settings))
    results = json.loads(cli("results", out, "--json").stdout)
    assert results["finished"]
    return done, results


def test_the_pytorch_model_example(tmp_path):
    _, results = search(EXAMPLES / "pytorch_model/study.yaml", tmp_path, SHORT)
    assert math.isfinite(results["methods"]["uw-so"]["test_delta_m"]["mean"]) and not faults_found(results)
    trials = optuna_trials(tmp_path)["half-digits/uw-so"]
    assert sum(trial.state.name == "PRUNED" for trial in trials) == 3
    assert {trial.params["dropout"] for trial in trials} == {0.0, 0.1}
    assert len({trial.intermediate_values[min(trial.intermediate_values)] for trial in trials}) == len(trials)

    network = runpy.run_path(str(EXAMPLES / "pytorch_model/network.py"))["Net"]()
    kept = next(tmp_path.rglob("model.pt"))
    assert not network.load_state_dict(torch.load(kept, weights_only=True)).missing_keys


def test_the_lightning_example(tmp_path):
    _, results = search(EXAMPLES / "lightning_loop/study.yaml", tmp_path, SHORT)
    assert abs(results["methods"]["uw-so"]["test_delta_m"]["mean"]) < 20 and not faults_found(results)
    trials = optuna_trials(tmp_path)["diabetes/uw-so"]
    assert sorted(len(trial.intermediate_values) for trial in trials) == [1, 1, 4, 4]


RESUME = """
import json, sys
from pathlib import Path
import torch
from loop import LightningLoop
from mtl_search.core.run_config import RunConfig

outcomes = {}
for method in ("rlw", "dwa", "uw"):
    run = RunConfig(method=method, lr=0.01, weight_decay=0, seed=0, epochs=4)
    folder = Path(sys.argv[1], method)
    folder.mkdir()
    first = LightningLoop(run, "cpu")
    before = [first.train_epoch(epoch) for epoch in (0, 1)]
    first.save(folder)
    straight = [first.evaluate("val"), first.train_epoch(2), first.train_epoch(3), first.evaluate("test")]
    second = LightningLoop(run, "cpu")
    second.load(folder)
    resumed = [second.evaluate("val"), second.train_epoch(2), second.train_epoch(3), second.evaluate("test")]
    outcomes[method] = {"before": before, "straight": straight, "resumed": resumed}

[state] = torch.load(second.checkpoint, weights_only=True)["optimizer_states"]

def cosine(self):
    optimizer = torch.optim.SGD(self.parameters(), 0.1)
    return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs)]

rates, module = [], type(second.module)
module.configure_optimizers = cosine
module.on_train_epoch_start = lambda self: rates.append(self.optimizers().param_groups[0]["lr"])
list(map(LightningLoop(run, "cpu").train_epoch, range(4)))
print(json.dumps([outcomes, int(state["state"][0]["step"]), state["param_groups"][0]["lr"], rates]))
"""


def test_the_lightning_example_resumes_exactly(tmp_path):
    """In a process of its own, as Lightning changes signal handlers, the environment and warning filters."""
    command = [sys.executable, "-B", "-c", RESUME, tmp_path]
    done = subprocess.run(command, cwd=EXAMPLES / "lightning_loop", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    outcomes, steps, lr, cosine = json.loads(done.stdout)
    assert cosine == pytest.approx([0.1, 0.085, 0.05, 0.015], abs=1e-3)
    for outcome in outcomes.values():
        assert outcome["resumed"] == outcome["straight"]
        assert outcome["straight"][2]["progression"] < outcome["before"][0]["progression"]
    assert steps == 4 * math.ceil(282 / 32)
    assert lr == pytest.approx(0.01 / 2**4)


NEIGHBOUR = """
import os
from pathlib import Path
import torch

class Points(torch.utils.data.Dataset):
    def __len__(self):
        return 8

    def __getitem__(self, index):
        if torch.utils.data.get_worker_info() is not None:
            Path(__file__).with_name("a-loader-worker-ran").touch()
        x = torch.tensor([index / 8])
        return x, {"double": 2 * x, "square": x * x}

class Net(torch.nn.Linear):
    def forward(self, x):
        return dict(zip(("double", "square"), super().forward(x).chunk(2, 1)))
"""

FACTORY = """
from torch.nn.functional import l1_loss
from mtl_search.training import Problem, Task
from parts import Net, Points

def build():
    print("hello from the factory")
    tasks = dict.fromkeys(("double", "square"), Task(l1_loss, minimize={"error": l1_loss}))
    splits = dict.fromkeys(("train", "val", "test"), Points())
    return Problem(model=lambda: Net(1, 2), tasks=tasks, batch_size=4, loader_workers=1, **splits)
"""


def own_study(folder, factory=FACTORY):
    (folder / "parts.py").write_text(NEIGHBOUR)
    (folder / "mine.py").write_text(factory)
    study = {"name": "mine", "problem": {"factory": "mine.py:build"}, "epochs": 2, "methods": ["ew"]}
    return write_study(folder, {**study, "final_seeds": 1, "search": {"lr": [0.1], "weight_decay": 0}})


def test_user_code_may_import_its_neighbours_print_and_use_loader_workers(tmp_path):
    done, _ = search(own_study(tmp_path), tmp_path / "out")
    assert (tmp_path / "a-loader-worker-ran").exists()
    assert "hello from the factory" in done.stderr
    assert "hello from the factory" not in done.stdout


def test_a_mistake_in_the_problem_exits_2_with_its_file(tmp_path):
    study = own_study(tmp_path, FACTORY.replace("lambda: Net(1, 2)", "Net(1, 2)"))
    done = cli("run", study, "--out", tmp_path / "out", "--workers", 1, status=2)
    assert "mine.py:build: Problem.model must make a new network" in " ".join(done.stderr.split())
    assert "Traceback" not in done.stderr
