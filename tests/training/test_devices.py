"""What depends on the device or on the version of torch, with stand-ins for both."""

from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from importlib import import_module

import pytest
import torch
from torch import nn

from mtl_search.core.errors import InputError
from mtl_search.core.trainer import ProblemSource
from mtl_search.execution.worker.problem import LoadedProblem
from mtl_search.training import devices
from mtl_search.weighting.transfer import sent
from tests.support.methods import built_in
from tests.support.toy_problem import Net, saved_weights, toy_host, toy_run

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
MPS = torch.device("mps")


def test_every_run_of_a_worker_is_compiled(monkeypatch):
    compiled = []

    def backend(graph, inputs):
        compiled[-1] = True
        return graph.forward

    def model():
        network = Net()
        network.size = nn.Sequential(*(nn.Identity() for _ in compiled), network.size)
        return network

    compile_ = torch.compile
    monkeypatch.setattr(torch, "compile", lambda network: compile_(network, backend=backend))
    monkeypatch.setattr("mtl_search.training.devices._MOST_GRAPHS", 1)
    host = toy_host({"compile": True, "steps_per_epoch": 1}, model=model)
    with import_module("torch._dynamo.config").patch(cache_size_limit=1):
        for _ in range(2):
            compiled.append(False)
            host.trainer(toy_run(), "cpu").train_epoch(0)
    assert compiled == [True, True]


@pytest.mark.slow
def test_a_compiled_gradient_method_can_follow_equal_weights(monkeypatch):
    compile_ = torch.compile
    monkeypatch.setattr(torch, "compile", lambda network: compile_(network, backend="aot_eager"))
    compiled, eager = (toy_host({"compile": on, "steps_per_epoch": 2}) for on in (True, False))
    torch.compiler.reset()
    with import_module("torch._functorch.config").patch(donated_buffer=True):
        compiled.trainer(toy_run(), "cpu").train_epoch(0)
        found = compiled.trainer(toy_run("mgda"), "cpu").train_epoch(0)
    assert found == pytest.approx(eager.trainer(toy_run("mgda"), "cpu").train_epoch(0), rel=1e-2)


def test_a_gradient_method_sees_the_callers_settings_in_the_thread_that_a_gpu_passes_backward_in():
    """torch's compiler keeps its settings, `donated_buffer` among them, in context variables."""
    setting, seen = ContextVar("setting", default="default"), []
    setting.set("the caller's")
    point = nn.Parameter(torch.ones(2))
    losses = point * point.sum()
    losses.register_hook(lambda _: seen.append(setting.get()))
    with ThreadPoolExecutor(1) as thread:
        thread.submit(built_in("mgda")(losses).backward).result()
    assert set(seen) == {"the caller's"}


def remove_kernel(patch):
    patch.delattr(torch, "_fused_adam_")


def change_kernel(patch):
    patch.setattr(torch, "_fused_adam_", lambda parameters, gradients, *, learning_rate: None)


@pytest.mark.parametrize("break_kernel", [remove_kernel, change_kernel])
@pytest.mark.parametrize("broken_epoch", [0, 1])
@pytest.mark.parametrize(
    "own", [{}, {"schedule": lambda adam, run: torch.optim.lr_scheduler.StepLR(adam, 1)}]
)
def test_a_run_goes_on_with_or_without_the_fused_kernel(break_kernel, broken_epoch, own, tmp_path):
    host, run = toy_host(**own), toy_run("uw", weight_decay=0.1)
    straight = host.trainer(run, "cpu")
    for epoch in range(2):
        straight.train_epoch(epoch)
        with pytest.MonkeyPatch.context() as patch:
            if epoch == broken_epoch:
                break_kernel(patch)
            paused = host.trainer(run, "cpu")
            if epoch:
                paused.load(tmp_path / "0")
            paused.train_epoch(epoch)
            weights = saved_weights(paused, tmp_path / str(epoch))
    torch.testing.assert_close(weights, saved_weights(straight, tmp_path / "straight"), rtol=0, atol=2e-4)


@pytest.mark.parametrize(
    ("line", "expected"), [("", True), ("torch.backends.cudnn.deterministic = False", False)]
)
def test_cudnn_is_repeatable_unless_the_users_file_says_otherwise(line, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", False)
    file = tmp_path / f"cudnn_{expected}.py"
    file.write_text(f"import torch\n{line}\ndef build(): ...\n")
    LoadedProblem(ProblemSource(entry=f"{file}:build", folder=str(tmp_path)))
    assert torch.backends.cudnn.deterministic is expected


def test_a_copy_to_mps_blocks_and_has_no_float64(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "to", lambda tensor, device, **options: (tensor.dtype, options))
    assert sent(torch.ones(1, dtype=torch.float64), MPS) == (torch.float32, {})


def test_mixed_precision_is_refused_on_an_old_macos(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_macos_or_newer", lambda major, minor: major < 14)
    with pytest.raises(InputError, match="macOS before version 14"):
        devices.require_bfloat16(MPS)


def test_a_network_that_fails_on_the_cpu_is_tried_on_apples_gpu(monkeypatch):
    class NotForTheCpu(Net):
        def forward(self, images):
            if images.is_cpu:
                raise RuntimeError("Expected all tensors to be on the same device")
            return super().forward(images)

    monkeypatch.setattr("mtl_search.training.host.selected", {"mps": torch.device("meta")}.get)
    with pytest.raises(RuntimeError, match="same device"):
        toy_host(model=NotForTheCpu, fingerprint="made up").describe()
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert list(toy_host(model=NotForTheCpu, fingerprint="made up").describe().metrics) == ["kind", "size"]
