import os
import shutil
import subprocess
import sys

import pytest

from mtl_search import InputError
from mtl_search.execution import devices
from mtl_search.execution.devices import place_workers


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


STAND_IN = (
    "int cuInit(unsigned flags) { return 0; } int cuDeviceGetCount(int *count) { *count = 2; return 0; }"
)


@pytest.mark.skipif(
    not shutil.which("cc") or sys.platform != "linux", reason="builds a stand-in for CUDA's driver"
)
@pytest.mark.parametrize(("listed", "cards"), [(None, "0 1"), ("GPU-ab, 2,-1,5", "GPU-ab 2")])
def test_asks_cudas_driver_how_many_cards_are_visible(tmp_path, listed, cards):
    build = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "libcuda.so.1"]
    subprocess.run(build, input=STAND_IN, text=True, check=True)
    environment = {name: value for name, value in os.environ.items() if name != "CUDA_VISIBLE_DEVICES"}
    environment |= {"LD_LIBRARY_PATH": str(tmp_path)} | ({"CUDA_VISIBLE_DEVICES": listed} if listed else {})
    script = "from mtl_search.execution.devices import visible_cards; print(*visible_cards())"
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).strip() == cards
    )
