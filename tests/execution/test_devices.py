import os
import re
import shutil
import subprocess
import sys

import pytest

import mtl_search
from mtl_search import InputError
from mtl_search.execution import cards as cards_module
from mtl_search.execution import devices
from mtl_search.execution.devices import place_workers
from mtl_search.execution.placing import place_study, trains_with_our_torch
from mtl_search.spec.loading import load_study
from tests.support.faults import stand_in_torch
from tests.support.searches import BOWL, bowl_study, cli, write_study


@pytest.fixture
def cards(monkeypatch):
    monkeypatch.setattr(devices, "usable_cores", lambda: 8)
    return lambda *names: monkeypatch.setattr(devices, "visible_cards", lambda: list(names))


def test_without_a_gpu_each_core_gets_a_worker_of_one_thread_whatever_their_number(cards):
    cards()
    assert [(each.device, each.threads) for each in place_workers(None, None, None)] == [("cpu", 1)] * 8
    assert place_workers(None, 1, None)[0].environment()["OMP_NUM_THREADS"] == "1"


def test_each_gpu_gets_a_worker_that_sees_it_alone(cards):
    cards("3", "GPU-5f0c")
    placed = [
        (p.device, p.environment()["CUDA_VISIBLE_DEVICES"], p.threads)
        for p in place_workers(None, None, None)
    ]
    assert placed == [("cuda:0", "3", 4), ("cuda:0", "GPU-5f0c", 4)]
    assert [each.card for each in place_workers("cuda:1,cuda:0", 3, None)] == ["GPU-5f0c", "3", "GPU-5f0c"]
    assert place_workers("cpu", 1, None)[0].environment()["CUDA_VISIBLE_DEVICES"] == ""


@pytest.mark.parametrize(
    ("visible", "asked", "message"),
    [
        ((), "cuda:0", "no CUDA device"),
        (("0",), "cuda:1", "there is no cuda:1"),
        (("0",), "gpu", "expected `cpu`"),
    ],
)
def test_refuses_a_device_that_is_not_there(cards, visible, asked, message):
    cards(*visible)
    with pytest.raises(InputError, match=message):
        place_workers(asked, None, None)


@pytest.fixture
def ask_torch(cards, tmp_path, monkeypatch):
    """Returns the cards that workers get, and the warnings."""
    monkeypatch.setenv("PYTHONPATH", str(stand_in_torch(tmp_path)))

    def place(visible, named=None):
        cards(*visible)
        said = []
        placed = place_workers(named, None, None, asks_torch=True, warn=said.append)
        return {each.card for each in placed}, "\n".join(said)

    return place


@pytest.mark.parametrize(
    ("card", "why_and_how"),
    [
        ("old-driver", r'too old \(found version 12040\)". Update NVIDIA\'s driver'),
        ("old-card", "no kernel image.* for an older CUDA"),
        ("crashing", "ended with status 139"),
        ("wrong-sums", "576 came out as 2176"),
    ],
)
def test_a_gpu_that_torch_cannot_use_gives_way_to_the_cpu_unless_it_was_named(ask_torch, card, why_and_how):
    placed, said = ask_torch([card])
    assert placed == {None}
    assert re.search(f"cuda:0 cannot be used: PyTorch 2.14.1.*{why_and_how}.*\nTraining on the CPU", said)
    with pytest.raises(InputError, match=f"{why_and_how}.* Or use --devices cpu"):
        ask_torch([card], "cuda")


def test_the_gpus_that_work_are_used_unless_another_was_named(ask_torch):
    placed, said = ask_torch(["old-card", "good"])
    assert (placed, said.splitlines()[-1]) == ({"good"}, "Training on cuda:1.")
    assert ask_torch(["old-card", "good"], "cuda:1") == ({"good"}, "")
    with pytest.raises(InputError, match="cuda:0 cannot be used"):
        ask_torch(["old-card", "good"], "cuda:0,cuda:1")


def test_a_card_without_bfloat16_is_set_aside_for_mixed_precision_and_the_cpu_is_no_way_out(ask_torch, cards):
    def place(visible, mixed):
        cards(*visible)
        loaded = load_study("digits", [f"problem.mixed_precision={mixed}"])
        return [each.card for each in place_study(loaded, None, None, said.append)]

    said = []
    assert place(["t4"], "false") == ["t4"] and not said
    assert place(["t4", "good"], "true") == ["good"]
    assert re.search("cuda:0 cannot be used: .*Tesla T4 lacks.*\nTraining on cuda:1", said[0])
    with pytest.raises(InputError, match=r"Tesla T4 lacks\. Set it to false"):
        place(["t4"], "true")


@pytest.mark.parametrize(
    ("job", "visible"),
    [
        ({"SLURM_JOB_ID": "7", "SLURM_JOB_GPUS": "0"}, []),
        ({"SLURM_JOB_ID": "7", "SLURM_GPUS_ON_NODE": "2"}, ["old-driver"]),
        ({"PBS_JOBID": "7", "CUDA_VISIBLE_DEVICES": "GPU-aa"}, []),
    ],
)
def test_a_job_that_was_given_gpus_takes_the_cpu_only_when_told_to(ask_torch, monkeypatch, job, visible):
    for name, value in job.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=r"(?s)This job was given GPUs.*--devices cpu"):
        ask_torch(visible)
    assert ask_torch(visible, "cpu") == ({None}, "")


@pytest.mark.parametrize(
    ("variables", "is_warned"),
    [
        ({"CUDA_VISIBLE_DEVICES": "0,1"}, True),
        ({"SLURM_JOB_ID": "7", "SLURM_GPUS_ON_NODE": "0", "CUDA_VISIBLE_DEVICES": "NoDevFiles"}, False),
    ],
)
def test_elsewhere_cards_that_are_listed_and_not_found_get_a_warning(
    ask_torch, monkeypatch, variables, is_warned
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    placed, said = ask_torch([])
    assert placed == {None} and ("CUDA_VISIBLE_DEVICES" in said) == is_warned


def test_apples_gpu_is_used_where_it_is_named(ask_torch, monkeypatch):
    monkeypatch.setattr("platform.system", lambda: "Linux")
    with pytest.raises(InputError, match="needs a Mac"):
        ask_torch([], "mps")
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setattr("platform.machine", lambda: "arm64")
    assert [each.device for each in place_workers("mps", None, None, asks_torch=True)] == ["mps"]
    placed, said = ask_torch([])
    assert placed == {None} and "--devices mps" in said


@pytest.fixture
def amd_node(tmp_path, monkeypatch):
    """A processor and four GPUs, the last of which belongs to another job."""
    for node, minor in enumerate([0, 128, 129, 130, 131]):
        (tmp_path / "nodes" / str(node)).mkdir(parents=True)
        (tmp_path / "nodes" / str(node) / "properties").write_text(
            f"simd_count 4\ndrm_render_minor {minor}\n"
        )
    for minor in (128, 129, 130):
        (tmp_path / f"renderD{minor}").touch()
    monkeypatch.setattr(cards_module, "AMD_NODES", tmp_path / "nodes")
    monkeypatch.setattr(cards_module, "AMD_DEVICES", tmp_path)
    monkeypatch.setattr(cards_module, "_nvidia_cards", list)
    for kind in ("CUDA", "HIP", "ROCR"):
        monkeypatch.delenv(f"{kind}_VISIBLE_DEVICES", raising=False)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, ["0", "1", "2"]),
        ({"ROCR": "1,2"}, ["0", "1"]),
        ({"HIP": "2", "CUDA": "0,1"}, ["2"]),
        ({"CUDA": ""}, ["-1"]),
    ],
)
def test_finds_amds_cards(amd_node, monkeypatch, variables, expected):
    for kind, value in variables.items():
        monkeypatch.setenv(f"{kind}_VISIBLE_DEVICES", value)
    placed = dict.fromkeys(place_workers(None, None, None))
    assert [each.environment()["HIP_VISIBLE_DEVICES"] for each in placed] == expected


def test_an_amd_card_under_a_torch_for_cuda_asks_for_rocm(amd_node, ask_torch):
    assert "built for ROCm" in ask_torch(["crashing"])[1]


@pytest.mark.parametrize(
    ("problem", "code", "expected"),
    [
        ({"trainer": "loop.py:Loop"}, "import jax", False),
        ({"trainer": "loop.py:Loop"}, "from torch import nn", True),
        ({"trainer": "installed.module:Loop"}, "", True),
        ({"command": "python loop.py {log}"}, "import lightning", True),
        ({"command": "conda run -n other python loop.py {log}"}, "import torch", False),
    ],
)
def test_torch_is_asked_only_about_code_that_trains_with_it(tmp_path, problem, code, expected):
    (tmp_path / "loop.py").write_text("import neighbour")
    (tmp_path / "neighbour.py").write_text(code)
    study = bowl_study(problem={**problem, "metrics": {"a": {"error": "min"}}})
    assert trains_with_our_torch(load_study(write_study(tmp_path, study), ()).source()) == expected


def test_torch_is_asked_about_the_demo():
    assert trains_with_our_torch(load_study("digits", ()).source())


DRIVER = """
#include <stdlib.h>
int cuInit(unsigned flags) { return atoi(getenv("STATUS")); }
int cuDeviceGetCount(int *count) { *count = atoi(getenv("COUNT")); return 0; }
"""
WITH_MIG = """GPU 0: NVIDIA A100-SXM4-40GB (UUID: GPU-aa)
  MIG 3g.20gb     Device  0: (UUID: MIG-a0)
  MIG 3g.20gb     Device  1: (UUID: MIG-a1)
GPU 1: NVIDIA A100-SXM4-40GB (UUID: GPU-bb)
"""


@pytest.fixture(scope="module")
def nvidia_node(tmp_path_factory):
    """The variables of a process that finds stand-ins for CUDA's driver and for nvidia-smi."""
    if not shutil.which("cc") or sys.platform != "linux":
        pytest.skip("builds a stand-in for CUDA's driver")
    folder = tmp_path_factory.mktemp("nvidia")
    build = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", folder / "libcuda.so.1"]
    subprocess.run(build, input=DRIVER, text=True, check=True)
    (folder / "nvidia-smi").write_text('#!/bin/sh\necho "$LISTING"\n')
    (folder / "nvidia-smi").chmod(0o755)
    ours = {name: value for name, value in os.environ.items() if name != "CUDA_VISIBLE_DEVICES"}
    return ours | {
        "LD_LIBRARY_PATH": str(folder),
        "PATH": f"{folder}:{ours['PATH']}",
        "STATUS": "0",
        "COUNT": "2",
    }


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, "0 1"),
        ({"CUDA_VISIBLE_DEVICES": "GPU-ab, 2,-1,5"}, "GPU-ab 2"),
        ({"STATUS": "100"}, ""),
        ({"COUNT": "1", "LISTING": WITH_MIG}, "MIG-a0 MIG-a1 GPU-bb"),
        ({"COUNT": "1", "LISTING": WITH_MIG, "CUDA_VISIBLE_DEVICES": "0"}, "MIG-a0 MIG-a1"),
        ({"COUNT": "1", "CUDA_VISIBLE_DEVICES": "MIG-a,MIG-b,MIG-c,MIG-d"}, "MIG-a MIG-b MIG-c MIG-d"),
    ],
)
def test_asks_cudas_driver_which_cards_are_visible(nvidia_node, variables, expected):
    script = "from mtl_search.execution.cards import visible_cards; print(*visible_cards())"
    listed = subprocess.check_output([sys.executable, "-c", script], env=nvidia_node | variables, text=True)
    assert listed.strip() == expected


def test_a_driver_that_does_not_start_is_named(nvidia_node, tmp_path):
    study = write_study(tmp_path, bowl_study())
    done = cli("check", study, "--devices", "cuda", status=2, env=nvidia_node | {"STATUS": "803"})
    assert "CUDA error 803" in done.stderr


@pytest.mark.slow
def test_a_search_trains_on_the_cpu_where_the_real_torch_cannot_use_the_driver(nvidia_node, tmp_path):
    shutil.copy(BOWL, tmp_path)
    (tmp_path / "loop.py").write_text(
        "from bowl import Bowl\n\ndef make(run, device, **options):\n    if device != 'cpu':\n        import torch\n"
        "        torch.ones(1, device=device)\n    return Bowl(run, device, **options)\n"
    )
    study = bowl_study(methods=["ew"])
    study["problem"]["trainer"] = "loop.py:make"
    out = tmp_path / "out"
    done = cli("run", write_study(tmp_path, study), "--out", out, env=nvidia_node | {"COUNT": "1"})
    assert "cuda:0 cannot be used: PyTorch" in done.stderr and "retrying" not in done.stderr
    assert mtl_search.results(out)["finished"]
