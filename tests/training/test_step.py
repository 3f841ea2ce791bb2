import math
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional

from mtl_search import weighting
from mtl_search.core.errors import InputError
from mtl_search.core.methods import BUILT_IN
from mtl_search.training import TensorSource
from tests.support.toy_problem import (
    KIND,
    SIZE,
    Net,
    assert_identical,
    assert_resumes_exactly,
    samples,
    saved_weights,
    toy_host,
    toy_run,
    trained_weights,
)


def plain_net():
    """With no batch norm or dropout, a sample's output does not depend on its batch."""
    net = Net(0)
    net.trunk[4] = nn.Tanh()
    return net.double()


def in_double(count, seed=0):
    data = samples(count, seed)
    return TensorSource(data.inputs.double(), {**data.targets, "size": data.targets["size"].double()})


def sgd(parameters, run):
    """Unlike Adam, it shows a gradient's scale."""
    return torch.optim.SGD(parameters, lr=run.lr)


def plain_host(training=None, **changes):
    data = {split: in_double(21) for split in ("train", "val", "test")}
    return toy_host(training, **{"model": plain_net, "optimizer": sgd, **data, **changes})


def assert_accumulates_as_one_batch(run, folder, **changes):
    """21 samples make a step of 12 and a step of 9, whose parts differ in size."""
    whole = plain_host({"batch_size": 12}, **changes).trainer(run, "cpu")
    parts = plain_host({"batch_size": 2, "accumulate": 6}, **changes).trainer(run, "cpu")
    for epoch in range(run.epochs):
        assert parts.train_epoch(epoch) == pytest.approx(whole.train_epoch(epoch), rel=1e-5)
        for name, means in whole.weighting_log().items():
            assert parts.weighting_log()[name] == pytest.approx(means, rel=1e-4, abs=1e-6)
    found, expected = saved_weights(parts, folder / "parts"), saved_weights(whole, folder / "whole")
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("method", [*BUILT_IN, "single-task"])
def test_accumulating_gives_the_update_of_one_large_batch(method, tmp_path):
    assert_accumulates_as_one_batch(toy_run(method, lr=0.1, epochs=3), tmp_path)


@pytest.mark.parametrize("method", ["ew", "uw-so", "imtl-g"])
def test_parts_count_by_their_labelled_targets(method, tmp_path):
    data = in_double(21)
    data.targets["kind"][::3], data.targets["size"][:9] = -100, math.nan

    def kind(logits, labels):
        return functional.cross_entropy(logits, labels, reduction="sum") / (labels >= 0).sum().clamp(min=1)

    def size(prediction, target):
        known = ~target.isnan()
        return (prediction[known] - target[known]).square().sum() / known.sum().clamp(min=1)

    tasks = {"kind": replace(KIND, loss=kind), "size": replace(SIZE, loss=size)}
    assert_accumulates_as_one_batch(toy_run(method, lr=0.1, epochs=2), tmp_path, train=data, tasks=tasks)


@pytest.mark.parametrize(
    ("method", "accumulate", "passes"), [("uw-so", 2, 2), ("famo", 1, 2), ("famo", 2, 3)]
)
def test_extra_passes_draw_the_same_dropout_and_leave_batch_norm_alone(method, accumulate, passes, tmp_path):
    masks = []

    def model():
        net = Net(0.5)
        net.trunk[5].register_forward_hook(lambda _, __, output: masks.append(output == 0))
        return net

    training = {"batch_size": 20 // accumulate, "accumulate": accumulate}
    trainer = toy_host(training, model=model).trainer(toy_run(method), "cpu")
    masks.clear()
    trainer.train_epoch(0)
    first, *others = torch.cat(masks).split(20)
    assert len(others) == passes - 1
    assert all(torch.equal(first, other) for other in others)

    masks.clear()
    once = toy_host(training, model=model).trainer(toy_run("ew"), "cpu")
    masks.clear()
    once.train_epoch(0)
    assert len(masks) == accumulate
    found, expected = saved_weights(trainer, tmp_path / "a"), saved_weights(once, tmp_path / "b")
    for name in ("running_mean", "running_var", "num_batches_tracked"):
        assert_identical(found[f"trunk.4.{name}"], expected[f"trunk.4.{name}"])


@pytest.mark.parametrize("method", ["famo", "mgda"])
def test_a_method_and_clipping_follow_a_plain_loop(method, tmp_path):
    run = toy_run(method, lr=0.1)
    host = plain_host({"batch_size": 21, "clip_grad_norm": 0.1, "schedule": {"factor": 1}})
    net, data, weigh = plain_net(), in_double(21), weighting.create(run, ["kind", "size"])
    net.load_state_dict(saved_weights(host.trainer(run, "cpu"), tmp_path / "start"))
    optimizer = sgd(net.parameters(), run)

    def losses():
        outputs = net(data.inputs)
        return torch.stack([task.loss(outputs[name], data.targets[name]) for name, task in tasks.items()])

    tasks = {"kind": KIND, "size": SIZE}
    for _ in range(run.epochs):
        optimizer.zero_grad()
        weigh(losses()).backward()
        assert nn.utils.clip_grad_norm_(net.parameters(), 0.1) > 0.1
        optimizer.step()
        with torch.no_grad():
            weigh.after_step(losses())
    torch.testing.assert_close(trained_weights(host, run, tmp_path / "end"), net.state_dict())


@pytest.mark.parametrize("method", ["rlw", "famo", "gradvac"])
def test_accumulating_resumes_exactly(method, tmp_path):
    training = {"batch_size": 4, "accumulate": 2, "steps_per_epoch": 2, "clip_grad_norm": 0.5}
    assert_resumes_exactly(lambda: toy_host(training), toy_run(method, epochs=3), tmp_path)


def test_only_the_named_parameters_are_shared(tmp_path):
    run = toy_run("mgda", epochs=1, lr=0.1)
    named, summed, found = (
        trained_weights(plain_host({"batch_size": 21}, shared=shared), each, tmp_path / str(index))
        for index, (shared, each) in enumerate(
            [(lambda net: net.trunk[3], run), (None, replace(run, method="ew")), (None, run)]
        )
    )
    torch.testing.assert_close(named["trunk.0.weight"], summed["trunk.0.weight"])
    assert not torch.allclose(named["trunk.3.weight"], summed["trunk.3.weight"])
    assert not torch.allclose(found["trunk.0.weight"], summed["trunk.0.weight"])


def test_shared_parameters_must_be_the_networks():
    with pytest.raises(InputError, match=r"Problem\.shared must return trainable parameters of the network"):
        toy_host(shared=lambda net: Net().trunk).describe()


@pytest.mark.parametrize("method", BUILT_IN)
def test_nan_ends_as_divergence_with_every_method(method):
    host = toy_host({"batch_size": 4, "accumulate": 2, "clip_grad_norm": 1.0})
    trainer = host.trainer(toy_run(method, lr=1e38), "cpu")
    assert not all(map(math.isfinite, trainer.train_epoch(0).values()))
