"""The contract in the built-in trainer. tests/training has resuming, accumulation and divergence for every method."""

import math
from dataclasses import replace

import pytest
import torch

from mtl_search.core.methods import BUILT_IN
from tests.support.methods import short_warm_up
from tests.support.toy_problem import (
    SIZE,
    assert_identical,
    samples,
    saved_weights,
    toy_host,
    toy_problem,
    toy_run,
    trained_weights,
)

every_method = pytest.mark.parametrize("name", BUILT_IN)


def run_of(name):
    return toy_run(name, epochs=3, method_options=short_warm_up(name))


@every_method
def test_a_run_does_not_depend_on_what_else_its_worker_trains(name, tmp_path):
    expected = trained_weights(toy_host(), run_of(name), tmp_path / "alone")
    host = toy_host()
    other, trainer = host.trainer(replace(run_of(name), seed=9), "cpu"), host.trainer(run_of(name), "cpu")
    for epoch in range(3):
        other.train_epoch(epoch)
        trainer.train_epoch(epoch)
    assert_identical(saved_weights(trainer, tmp_path / "among others"), expected)
    assert expected["trunk.4.num_batches_tracked"] == 3 * 3


@every_method
def test_it_learns_in_mixed_precision_with_a_task_absent_from_most_batches(name):
    def size(prediction, target):
        known = ~target.isnan()
        return (prediction - target)[known].square().mean() if known.any() else torch.zeros(())

    data = samples(40)
    data.targets["size"][3:] = math.nan
    tasks = {**toy_problem().tasks, "size": replace(SIZE, loss=size)}
    trainer = toy_host({"mixed_precision": True}, train=data, tasks=tasks).trainer(
        replace(run_of(name), epochs=40), "cpu"
    )
    epochs = [trainer.train_epoch(epoch) for epoch in range(6)]
    assert sum(epochs[-1].values()) < 0.9 * sum(epochs[0].values())


@every_method
def test_its_fused_adam_trains_as_torchs_plain_one(name, tmp_path):
    def plain(parameters, run):
        return torch.optim.Adam(parameters, lr=run.lr, weight_decay=run.weight_decay, foreach=False)

    # Weight decay outweighs the rounding noise that is the whole gradient of a bias before batch norm.
    run = replace(run_of(name), epochs=2, lr=1e-3, weight_decay=0.1)
    fused = trained_weights(toy_host(), run, tmp_path / "fused")
    expected = trained_weights(toy_host(optimizer=plain), run, tmp_path / "plain")
    torch.testing.assert_close(fused, expected, rtol=0, atol=1e-4)
