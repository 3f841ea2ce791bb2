"""What CUDA does otherwise than a CPU: its autocast, its asserts and its graphs."""

import math
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional

from mtl_search.training import Task
from tests.support.toy_problem import KIND, SIZE, Net, toy_host, toy_run

MIXED = {"mixed_precision": True}


class FrozenInHalf(Net):
    def __init__(self):
        super().__init__()
        self.trunk.append(nn.Linear(8, 8).bfloat16().requires_grad_(False))


def test_a_network_that_needs_autocast_loads_and_trains():
    host = toy_host(MIXED, model=FrozenInHalf)
    assert host.describe().notes == ()
    assert all(map(math.isfinite, host.trainer(toy_run(), "cpu").train_epoch(0).values()))


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
def test_a_recurrent_layer_runs_outside_autocast(kind):
    seen = set()

    class Recurrent(Net):
        def __init__(self):
            super().__init__()
            self.layer = kind(8, 8)

        def forward(self, images):
            features = self.layer(self.trunk(images)[None])[0][0]
            size = self.size(features).squeeze(1)
            seen.add((features.dtype, size.dtype))
            return {"kind": self.kind(features), "size": size}

    trainer = toy_host(MIXED, model=Recurrent).trainer(toy_run(), "cpu")
    seen.clear()
    trainer.train_epoch(0)
    trainer.evaluate("val")
    assert seen == {(torch.float32, torch.bfloat16)}


def binary(logits, labels):
    return functional.binary_cross_entropy(logits[:, 0].sigmoid(), labels.float())


def binary_losses(network, images, targets):
    outputs = network(images)
    return {
        "kind": binary(outputs["kind"], targets["kind"]),
        "size": SIZE.loss(outputs["size"], targets["size"]),
    }


class Sampling(Net):
    def forward(self, images):
        outputs = super().forward(images)
        return outputs | {"size": outputs["size"] + outputs["kind"].softmax(1).multinomial(1)[:, 0]}


class BinaryMeter:
    def reset(self):
        self.total = 0

    def update(self, logits, labels):
        self.total += binary(logits, labels)

    def compute(self):
        return self.total


@pytest.mark.parametrize(
    "changes",
    [
        {"tasks": {"kind": replace(KIND, loss=binary), "size": SIZE}},
        {"losses": binary_losses},
        {"model": Sampling},
        {"tasks": {"kind": Task(KIND.loss, {"entropy": BinaryMeter()}), "size": SIZE}},
    ],
)
def test_a_diverged_network_never_reaches_a_kernel_that_asserts(changes, monkeypatch):
    # On a CPU those kernels raise. CUDA could not then be asked whether the network has diverged.
    monkeypatch.setattr("mtl_search.training.trainer._RAISED_ON_DIVERGENCE", ())
    host = toy_host(**changes)
    trainer = host.trainer(toy_run(lr=1e38), "cpu")
    assert math.isnan(trainer.train_epoch(0)["kind"])
    assert all(map(math.isnan, trainer.evaluate("val")["kind"].values()))
    sound = host.trainer(toy_run(), "cpu")
    assert all(map(math.isfinite, [*sound.train_epoch(0).values(), *sound.evaluate("val")["kind"].values()]))


class Overwriting(Net):
    """In evaluation its outputs lie in the same memory at each call, as those of a CUDA graph do."""

    def forward(self, images):
        outputs = super().forward(images)
        memory = vars(self).setdefault("memory", torch.zeros(64))[: len(images)]
        return outputs if self.training else outputs | {"size": memory.copy_(outputs["size"])}


def test_a_network_may_overwrite_its_last_outputs():
    found, expected = (toy_host(model=each).trainer(toy_run(), "cpu") for each in (Overwriting, Net))
    assert found.evaluate("val") == expected.evaluate("val")


def test_cuda_graphs_are_told_of_each_step_and_not_of_its_parts(monkeypatch):
    trainer, marks = toy_host({"accumulate": 2}).trainer(toy_run(), "cpu"), []
    trees = SimpleNamespace(mark_step_begin=lambda: marks.append(trainer._network.training))
    monkeypatch.setitem(sys.modules, "torch._inductor.cudagraph_trees", trees)
    monkeypatch.setattr(torch.compiler, "cudagraph_mark_step_begin", trees.mark_step_begin)
    trainer.train_epoch(0)
    trainer.evaluate("val")
    assert marks == [True, True, False, False]
