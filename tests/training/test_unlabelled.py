"""Batches with no label for a task, which are left out without looking at each loss."""

import math
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support.toy_problem import (
    KIND,
    SIZE,
    assert_identical,
    assert_resumes_exactly,
    samples,
    toy_host,
    toy_run,
    trained_weights,
)


class Reads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        self.count += operation is torch.ops.aten._local_scalar_dense.default
        return operation(*arguments, **keywords or {})


def reads_in_the_steps(trainer, epoch):
    # It reads a loss on the CPU alone, where that waits for nothing.
    trainer._step.watch = None
    with Reads() as reads:
        for parts in trainer._feed.epoch(epoch):
            trainer._step.take(parts, trainer._optimiser)
    return reads.count


def few_labels(task, marker):
    data = samples(40)
    data.targets[task][3:] = marker
    return data


def masked_mean(prediction, target, guard=0):
    known = ~target.isnan()
    return ((prediction - target.nan_to_num()) ** 2 * known).sum() / known.sum().clamp(min=guard)


def size_host(loss, training=None, **changes):
    tasks = {"kind": KIND, "size": replace(SIZE, loss=loss)}
    return toy_host(training, train=few_labels("size", math.nan), tasks=tasks, **changes)


@pytest.mark.parametrize(
    "host",
    [
        toy_host(),
        toy_host(train=few_labels("kind", -100)),
        toy_host(
            train=few_labels("kind", 255), tasks={"kind": replace(KIND, loss=nn.NLLLoss(ignore_index=255))}
        ),
        size_host(masked_mean, {"accumulate": 2, "batch_size": 4}),
    ],
)
def test_no_step_reads_a_loss(host):
    trainer = host.trainer(toy_run("uw"), "cpu")
    assert all(map(math.isfinite, trainer.train_epoch(0).values()))
    assert reads_in_the_steps(trainer, 1) == 0
    assert reads_in_the_steps(host.trainer(toy_run("famo"), "cpu"), 0) == 0


@pytest.mark.parametrize("method", ["uw", "pcgrad"])
def test_a_nan_for_want_of_labels_trains_as_a_loss_of_0_does_in_a_workers_first_run_and_later(
    method, tmp_path
):
    run, host = toy_run(method, epochs=2), size_host(masked_mean)
    expected = trained_weights(size_host(lambda *pair: masked_mean(*pair, 1)), run, tmp_path / "0")
    for name in ("first", "later"):
        assert_identical(trained_weights(host, run, tmp_path / name), expected)


def test_the_first_such_batch_may_come_in_a_later_epoch(tmp_path):
    data = samples(40)
    data.targets["kind"][8:] = -100
    run, training = toy_run("famo", epochs=6), {"batch_size": 4, "steps_per_epoch": 1}
    trainer, epochs = toy_host(training, train=data).trainer(run, "cpu"), []
    for epoch in range(run.epochs):
        trainer.train_epoch(epoch)
        epochs.append("unlabelled" in trainer.batch_log())
    assert not epochs[0] and any(epochs)
    assert_resumes_exactly(lambda: toy_host(training, train=data), run, tmp_path)


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, prediction, target):
        return masked_mean(prediction * self.scale, target)


def own_losses(network, inputs, targets):
    outputs = network(inputs)
    size = masked_mean(outputs["size"], targets["size"])
    return {"kind": cross_entropy(outputs["kind"], targets["kind"]), "size": size}


@pytest.mark.parametrize("host", [size_host(Scaled()), size_host(mse_loss, losses=own_losses)])
def test_a_nan_that_could_reach_parameters_by_another_way_is_left_out_too(host):
    trainer = host.trainer(toy_run(), "cpu")
    for epoch in range(2):
        assert all(0 < each < 9 for each in trainer.train_epoch(epoch).values())
        assert list(trainer.batch_log()["unlabelled"]) == ["size"]
