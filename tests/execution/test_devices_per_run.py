"""Runs that take several devices."""

import sys

import psutil
import pytest

import mtl_search
from mtl_search import InputError
from mtl_search.execution import devices
from mtl_search.execution.devices import place_workers
from mtl_search.execution.messages import Crashed
from mtl_search.execution.worker.command.process import Script
from tests.support.searches import bowl_study, cli, wait_until, write_study

SUMS_ITS_RANKS = """
import json, os, sys
import torch
from torch import distributed

distributed.init_process_group("gloo")
total = torch.tensor(distributed.get_rank() + 1.0)
distributed.all_reduce(total)
if distributed.get_rank() == 0:
    with open("rendezvous", "a") as file:
        print(os.environ["MASTER_ADDR"], os.environ["MASTER_PORT"], file=file)
    scores = {"a": {"error": total.item()}}
    with open(sys.argv[1], "a") as log:
        print(json.dumps({"losses": {"a": 1}, "val": scores, "test": scores}), file=log)
distributed.destroy_process_group()
"""


LIGHTNINGS_WORLD = """
import json, sys
from lightning.fabric import Fabric

fabric = Fabric(accelerator="cpu", devices=2, strategy="ddp")
fabric.launch()
scores = {"a": {"error": fabric.all_reduce(fabric.global_rank + 1.0, reduce_op="sum").item()}}
if fabric.is_global_zero:
    with open(sys.argv[1], "a") as log:
        print(json.dumps({"losses": {"a": 1}, "val": scores, "test": scores}), file=log)
"""


def sum_of_ranks(tmp_path, monkeypatch, command, script):
    loopback = next(name for name, each in psutil.net_if_addrs().items() if each[0].address == "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    (tmp_path / "train.py").write_text(script)
    study = {
        "name": "ranks",
        "problem": {"command": f"{command} train.py {{log}}", "metrics": {"a": {"error": "min"}}},
        "epochs": 1,
        "methods": ["ew"],
        "final_seeds": 0,
        "baseline": {"a": {"error": 2}},
        "search": {"lr": [0.1], "weight_decay": {"start": 0, "grid": [0]}},
        "execution": {"devices_per_run": 2},
    }
    found = mtl_search.run(write_study(tmp_path, study), out=tmp_path / "out", devices="cpu", workers=1)
    return found["methods"]["ew"]["val_metrics"]["a"]["error"]


@pytest.mark.slow
def test_lightning_starts_its_own_processes_inside_a_slurm_job_of_one_task(tmp_path, monkeypatch):
    job = {
        "NTASKS": "1",
        "PROCID": "0",
        "LOCALID": "0",
        "NODEID": "0",
        "JOB_ID": "7",
        "NODELIST": "127.0.0.1",
    }
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert sum_of_ranks(tmp_path, monkeypatch, sys.executable, LIGHTNINGS_WORLD) == 1 + 2


@pytest.mark.slow
def test_torchrun_starts_a_process_for_each_device(tmp_path, monkeypatch):
    assert sum_of_ranks(tmp_path, monkeypatch, "torchrun", SUMS_ITS_RANKS) == 1 + 2
    address, port = (tmp_path / "rendezvous").read_text().split()
    assert address == "127.0.0.1" and port != "29500"


@pytest.mark.slow
def test_torchruns_summary_does_not_hide_the_scripts_error(tmp_path):
    (tmp_path / "train.py").write_text("def step():\n    raise MemoryError('no room')\nstep()")
    launch = ["--nproc-per-node", "2", "--master-addr", "127.0.0.1", "--master-port", "0"]
    script = Script(["torchrun", *launch, str(tmp_path / "train.py")], tmp_path)
    wait_until(lambda: script.status() is not None)
    report = str(script.error("failed"))
    assert Crashed("run", report).is_out_of_memory
    assert "line 2, in step" in report and "exitcode: 1" in report and "ChildFailedError" not in report


def test_each_run_gets_its_own_cards_and_a_share_of_the_cores(monkeypatch):
    monkeypatch.setattr(devices, "usable_cores", lambda: 8)
    monkeypatch.setattr(devices, "visible_cards", lambda: list("45678"))
    said = []
    placed = place_workers(None, None, None, per_run=2, warn=said.append)
    assert [(each.environment()["CUDA_VISIBLE_DEVICES"], each.threads) for each in placed] == [
        ("4,5", 2),
        ("6,7", 2),
    ]
    assert said == ["cuda:4 will stand idle, as each run takes 2 GPUs."]
    assert len(place_workers("cpu", None, None, per_run=2)) == 4
    with pytest.raises(InputError, match="a run needs 2 GPUs, and there is only cuda:1"):
        place_workers("cuda:1", None, None, per_run=2)


@pytest.mark.parametrize("command", ["run", "plan", "check"])
def test_the_built_in_trainer_refuses_it(command, tmp_path):
    done = cli(command, "digits", "--set", "execution.devices_per_run=2", status=2, cwd=tmp_path)
    assert "devices_per_run" in done.stderr and "the built-in trainer uses one device" in done.stderr


def test_a_resume_with_another_number_is_warned_of(tmp_path, capfd):
    for count in (1, 2):
        study = bowl_study(methods=["ew"], execution={"devices_per_run": count})
        mtl_search.run(study, out=tmp_path / "out", devices="cpu", workers=1)
    assert capfd.readouterr().err.count("devices_per_run was 1 and is now 2") == 1
