"""`make test-gpu`. MTL_SEARCH_TEST_DEVICE names another device: `cuda:1`, or `cpu` to try the tests themselves."""

import math
import os
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.nn.functional import binary_cross_entropy

from mtl_search.core.methods import BUILT_IN
from mtl_search.training.devices import choose_repeatable_kernels
from tests.support.built_in import PROBLEMS, built_in_host
from tests.support.methods import NEED_A_SOLVER, short_warm_up
from tests.support.toy_problem import KIND, SIZE, Net, samples, toy_host, toy_run

FOUND = "cuda:0" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None
DEVICE = os.environ.get("MTL_SEARCH_TEST_DEVICE", FOUND)

pytestmark = [
    pytest.mark.skipif(DEVICE is None, reason="torch finds no GPU"),
    pytest.mark.filterwarnings("default"),  # a driver's or a compiler's warning is no failure
]


@pytest.fixture(autouse=True)
def kernels():
    """A worker's, but without TF32, whose rounding would need wider margins."""
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        choose_repeatable_kernels()
        yield


@contextmanager
def failing_at_waits():
    set_mode = torch.cuda.set_sync_debug_mode if DEVICE.startswith("cuda") else lambda mode: None
    set_mode("error")
    try:
        yield
    finally:
        set_mode("default")


def assert_steps_do_not_wait(trainer, epoch):
    with failing_at_waits():
        for parts in trainer._feed.epoch(epoch):
            trainer._step.take(parts, trainer._optimiser)


def resumed(host, run, device, folder):
    trainer = host.trainer(run, device)
    trainer.load(folder)
    return trainer


def assert_same_metrics(found, expected):
    for task, metrics in expected.items():
        assert found[task] == pytest.approx(metrics, rel=0.02, abs=0.02), task


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_built_in_problem_trains_pauses_and_resumes_as_on_the_cpu(name, tmp_path):
    run = toy_run("uw", lr=1e-4, epochs=3)
    host, cpu_host = (built_in_host(name, tmp_path / each) for each in ("device", "cpu"))
    straight = host.trainer(run, DEVICE)
    # The margin is for dropout, which draws other numbers on a GPU.
    assert straight.train_epoch(0) == pytest.approx(cpu_host.trainer(run, "cpu").train_epoch(0), rel=0.1)
    straight.save(tmp_path)
    assert_same_metrics(straight.evaluate("test"), resumed(cpu_host, run, "cpu", tmp_path).evaluate("test"))
    paused = resumed(host, run, DEVICE, tmp_path)
    assert_same_metrics(paused.evaluate("test"), straight.evaluate("test"))
    assert paused.train_epoch(1) == pytest.approx(straight.train_epoch(1), rel=0.03)
    assert_steps_do_not_wait(paused, 2)


@pytest.mark.parametrize("method", BUILT_IN)
def test_a_method_trains_pauses_and_resumes_as_on_the_cpu(method, tmp_path):
    run = toy_run(method, method_options=short_warm_up(method))
    host, cpu_host = (toy_host(model=partial(Net, dropout=0.0)) for _ in range(2))
    straight, on_cpu = host.trainer(run, DEVICE), cpu_host.trainer(run, "cpu")
    margin = 0.3 if method == "graddrop" else 0.01  # it draws on the device
    for epoch in range(2):
        assert straight.train_epoch(epoch) == pytest.approx(on_cpu.train_epoch(epoch), rel=margin)
    straight.save(tmp_path)
    paused = resumed(host, run, DEVICE, tmp_path)
    assert paused.train_epoch(2) == pytest.approx(straight.train_epoch(2), rel=1e-3)
    if method not in NEED_A_SOLVER:
        assert_steps_do_not_wait(paused, 3)


@pytest.mark.parametrize("option", ["mixed_precision", "compile"])
def test_an_option_for_speed_changes_little(option):
    if DEVICE.startswith("cuda") and not torch.cuda.is_bf16_supported(including_emulation=False):
        pytest.skip("this card is older than Ampere")
    plain, fast = (
        toy_host({option: on}, model=partial(Net, dropout=0.0), batch_size=10) for on in (False, True)
    )
    for run in (toy_run(), toy_run("mgda")):
        expected = plain.trainer(run, DEVICE).train_epoch(0)
        assert fast.trainer(run, DEVICE).train_epoch(0) == pytest.approx(expected, rel=0.1)


def test_batches_with_no_label_are_left_out_without_waiting():
    data = samples(40)
    data.targets["kind"][3:] = -100
    trainer = toy_host(train=data).trainer(toy_run("uw"), DEVICE)
    assert all(map(math.isfinite, trainer.train_epoch(0).values()))
    assert_steps_do_not_wait(trainer, 1)


def test_binary_cross_entropy_of_a_diverged_network_leaves_the_card_usable():
    task = replace(
        KIND, loss=lambda logits, labels: binary_cross_entropy(logits[:, 0].sigmoid(), labels.float())
    )
    host = toy_host(tasks={"kind": task, "size": SIZE})
    assert math.isnan(host.trainer(toy_run(lr=1e38), DEVICE).train_epoch(0)["kind"])
    assert math.isfinite(host.trainer(toy_run(), DEVICE).train_epoch(0)["kind"])
