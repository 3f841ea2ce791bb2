import errno
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from mtl_search.core.methods import BUILT_IN, DEFAULT_METHODS
from mtl_search.training import Task, TensorSource
from tests.support.toy_problem import (
    KIND,
    SIZE,
    Items,
    Net,
    assert_identical,
    assert_resumes_exactly,
    samples,
    saved_weights,
    toy_host,
    toy_run,
)


def jitter(batch):
    inputs, targets = batch
    return inputs + 0.1 * torch.randn_like(inputs), targets


@pytest.mark.parametrize("method", [*BUILT_IN, "single-task"])
def test_every_method_resumes_exactly(method, tmp_path):
    assert_resumes_exactly(lambda: toy_host(augment=jitter), toy_run(method), tmp_path)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("workers", [0, 1])
def test_a_random_dataset_resumes_exactly(workers, tmp_path):
    noisy = {"train": Items(samples(20), noise=0.3), "test": Items(samples(9), noise=0.3)}
    assert_resumes_exactly(lambda: toy_host(loader_workers=workers, **noisy), toy_run(epochs=2), tmp_path)


class Cosine(torch.optim.lr_scheduler.LRScheduler):
    """Its state holds a RunConfig and its rates are NumPy's: `weights_only` can load neither."""

    def __init__(self, optimizer, run):
        self.run = run
        super().__init__(optimizer)

    def get_lr(self):
        return [self.run.lr * np.cos(self.last_epoch / self.run.epochs)]


def momentum_sgd(parameters, run):
    return torch.optim.SGD(parameters, lr=run.lr, momentum=0.9)


@pytest.mark.parametrize(
    "own",
    [
        {"optimizer": momentum_sgd},
        {"schedule": Cosine},
        {
            "optimizer": momentum_sgd,
            "schedule": lambda optimizer, run: torch.optim.lr_scheduler.StepLR(optimizer, 1),
        },
    ],
)
def test_an_own_optimiser_or_schedule_resumes_exactly(own, tmp_path):
    assert_resumes_exactly(lambda: toy_host(**own), toy_run("uw"), tmp_path)


def test_mixed_precision_resumes_exactly_and_is_close_to_full_precision(tmp_path):
    assert_resumes_exactly(lambda: toy_host({"mixed_precision": True}), toy_run(epochs=2), tmp_path)
    mixed, full = (toy_host({"mixed_precision": on}).trainer(toy_run(), "cpu") for on in (True, False))
    mixed_losses, full_losses = mixed.train_epoch(0), full.train_epoch(0)
    assert mixed_losses != full_losses
    assert mixed_losses == pytest.approx(full_losses, rel=0.1)


@pytest.mark.slow
def test_a_compiled_network_is_used_and_saved_under_its_own_names(tmp_path, monkeypatch):
    graphs = []

    def backend(graph, inputs):  # Inductor would spend a minute in the C++ compiler.
        graphs.append(graph)
        return graph.forward

    compile_ = torch.compile
    monkeypatch.setattr(torch, "compile", lambda network: compile_(network, backend=backend))
    compiled, eager = (
        toy_host({"compile": on}, batch_size=10).trainer(toy_run(), "cpu") for on in (True, False)
    )
    assert compiled.train_epoch(0) == eager.train_epoch(0)
    assert graphs
    assert_identical(saved_weights(compiled, tmp_path / "a"), saved_weights(eager, tmp_path / "b"))


@pytest.mark.parametrize("own", [{}, {"schedule": Cosine}])
def test_loading_goes_back_in_a_trainer_that_has_gone_on(own, tmp_path):
    trainer = toy_host(**own).trainer(toy_run("rlw"), "cpu")
    trainer.train_epoch(0)
    trainer.save(tmp_path)
    expected = [trainer.train_epoch(epoch) for epoch in (1, 2)]
    trainer.load(tmp_path)
    assert [trainer.train_epoch(epoch) for epoch in (1, 2)] == expected


def test_training_follows_a_plain_pytorch_loop(tmp_path):
    """With one batch an epoch and no dropout, the order of the samples does not matter."""
    training = {"batch_size": 20, "schedule": {"every": 2, "factor": 0.1}, "loss_scales": {"size": 10}}
    trainer = toy_host(training, model=lambda: Net(0)).trainer(toy_run("uw", weight_decay=0.1), "cpu")
    net, data, s = Net(0), samples(20), torch.full((2,), -0.5, requires_grad=True)
    net.load_state_dict(saved_weights(trainer, tmp_path / "start"))
    optimizer = torch.optim.Adam([*net.parameters(), s], lr=0.01, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.1)
    for epoch in range(4):
        outputs = net(data.inputs)
        kind = functional.cross_entropy(outputs["kind"], data.targets["kind"])
        losses = torch.stack([kind, 10 * functional.mse_loss(outputs["size"], data.targets["size"])])
        weights = 1 / (2 * s.exp())
        optimizer.zero_grad()
        (weights * losses + s / 2).sum().backward()
        optimizer.step()
        schedule.step()
        reported = [
            trainer.train_epoch(epoch),
            *map(trainer.weighting_log().get, ["weights", "weighted_losses"]),
        ]
        for ours, expected in zip(reported, [losses, weights, weights * losses], strict=True):
            assert [ours["kind"], ours["size"]] == pytest.approx(expected.tolist(), rel=1e-4)
    torch.testing.assert_close(
        saved_weights(trainer, tmp_path / "end"), net.state_dict(), atol=1e-5, rtol=1e-4
    )


@pytest.mark.parametrize("method", ["imtl-l", "single-task"])
def test_the_default_optimiser_is_torchs_fused_adam_bit_for_bit(method, tmp_path):
    def adam(parameters, run):
        return torch.optim.Adam(parameters, lr=run.lr, weight_decay=run.weight_decay, fused=True)

    ours, theirs = (toy_host(optimizer=each).trainer(toy_run(method), "cpu") for each in (None, adam))
    for epoch in range(4):
        assert ours.train_epoch(epoch) == theirs.train_epoch(epoch)
    assert_identical(saved_weights(ours, tmp_path / "ours"), saved_weights(theirs, tmp_path / "theirs"))


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ({}, [1, 1, 0.5, 0.5, 0.25, 0.25, 0.125, 0.125]),
        ({"schedule": Cosine}, [math.cos(epoch / 8) for epoch in range(8)]),
    ],
)
def test_the_learning_rate_of_each_epoch(own, expected):
    rates = []

    def recording(parameters, run):
        optimizer = torch.optim.SGD(parameters, lr=run.lr)
        optimizer.register_step_pre_hook(lambda *_: rates.append(optimizer.param_groups[0]["lr"] / run.lr))
        return optimizer

    trainer = toy_host(optimizer=recording, batch_size=20, **own).trainer(toy_run(epochs=8), "cpu")
    for epoch in range(8):
        trainer.train_epoch(epoch)
    assert rates == pytest.approx(expected)


def test_a_dataset_trains_as_the_same_tensors_do():
    from_items, from_tensors = (
        toy_host(train=train, model=lambda: Net(0)).trainer(toy_run(), "cpu")
        for train in (Items(samples(20)), samples(20))
    )
    assert from_items.train_epoch(0) == from_tensors.train_epoch(0)


def seen_by_epoch(count, seed=0):
    """The numbers of the samples that each of two epochs trains on."""
    data, seen = samples(count), []
    data.targets["size"] = torch.arange(float(count))

    def record(batch):
        seen[-1] += batch[1]["size"].tolist()
        return batch

    seen.append([])
    trainer = toy_host(train=data, augment=record).trainer(toy_run(seed=seed), "cpu")
    for epoch in range(2):
        seen.append([])
        trainer.train_epoch(epoch)
    return seen[1:]


def test_each_epoch_and_seed_sees_all_samples_in_its_own_order():
    orders = [*seen_by_epoch(20), *seen_by_epoch(20, seed=1)]
    assert all(sorted(order) == list(range(20)) for order in orders)
    assert len(set(map(tuple, orders))) == 4


def test_a_last_batch_of_one_is_left_out_for_batch_norm():
    assert [len(set(order)) for order in seen_by_epoch(17)] == [16, 16]


def test_the_seed_alone_decides_the_first_weights(tmp_path):
    host = toy_host()
    runs = [toy_run(), toy_run("gls", lr=1.0), toy_run(seed=4)]
    first, same, other = (saved_weights(host.trainer(run, "cpu"), tmp_path / run.key) for run in runs)
    assert_identical(first, same)
    assert not torch.equal(first["kind.weight"], other["kind.weight"])


def test_a_single_task_run_trains_and_scores_its_task_alone(tmp_path):
    asked = []
    trainer = toy_host(model=lambda tasks: asked.append(tasks) or Net()).trainer(
        toy_run("single-task"), "cpu"
    )
    before = saved_weights(trainer, tmp_path / "before")
    assert list(trainer.train_epoch(0)) == list(trainer.evaluate("val")) == ["size"]
    after = saved_weights(trainer, tmp_path / "after")
    assert asked[-1] == ("size",)
    assert torch.equal(before["kind.weight"], after["kind.weight"])
    assert not torch.equal(before["size.weight"], after["size.weight"])


@pytest.mark.parametrize("method", [*DEFAULT_METHODS, "single-task"])
def test_batches_with_no_target_neither_wreck_a_run_nor_lower_its_mean_loss(method):
    data, values = samples(20), []
    data.targets["size"][1:] = math.nan

    def masked(prediction, target):
        valid = ~target.isnan()
        if not valid.any():
            return torch.tensor(0.0)
        loss = functional.mse_loss(prediction[valid], target[valid])
        values.append(loss.item())
        return loss

    host = toy_host(train=data, tasks={"kind": KIND, "size": replace(SIZE, loss=masked)})
    trainer = host.trainer(toy_run(method), "cpu")
    for epoch in range(3):
        assert trainer.train_epoch(epoch)["size"] == pytest.approx(values[-1])
    assert math.isfinite(trainer.evaluate("val")["size"]["abs_err"])


@pytest.mark.parametrize(
    "loss",
    [functional.cross_entropy, lambda x, y: functional.binary_cross_entropy(x[:, 0].sigmoid(), y.float())],
)
def test_a_diverged_run_gives_nan_losses_and_metrics(loss):
    host = toy_host(tasks={"kind": replace(KIND, loss=loss), "size": SIZE})
    trainer = host.trainer(toy_run(lr=1e38), "cpu")
    assert math.isnan(trainer.train_epoch(0)["kind"])
    assert math.isnan(trainer.evaluate("val")["kind"]["accuracy"])


def test_an_error_in_a_healthy_run_is_raised():
    def failing(prediction, target):
        if len(target) > 2:
            raise RuntimeError("the user's own")
        return functional.mse_loss(prediction, target)

    trainer = toy_host(tasks={"size": replace(SIZE, loss=failing)}).trainer(toy_run(), "cpu")
    with pytest.raises(RuntimeError, match="the user's own"):
        trainer.train_epoch(0)


def test_the_saved_network_loads_in_the_users_class_and_gives_the_reported_metrics(tmp_path):
    trainer = toy_host(preprocessing={"mean": [0.5]}).trainer(toy_run(), "cpu")
    trainer.train_epoch(0)
    weights, net, data = saved_weights(trainer, tmp_path / "run"), Net().eval(), samples(50, seed=1)
    net.load_state_dict(weights)
    error = (net(data.inputs)["size"] - data.targets["size"]).abs().mean().item()
    assert trainer.evaluate("val")["size"] == {"abs_err": pytest.approx(error)}
    assert all(each.is_contiguous() for each in weights.values())
    assert json.loads((tmp_path / "run/preprocessing.json").read_text()) == {"mean": [0.5]}


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("name", ["model.pt", "training.pt"])
def test_a_full_disk_is_an_os_error(name, tmp_path):
    (tmp_path / name).symlink_to("/dev/full")
    with pytest.raises(OSError) as caught:
        toy_host().trainer(toy_run(), "cpu").save(tmp_path)
    assert caught.value.errno == errno.ENOSPC


def test_a_checkpoint_cannot_bring_python_objects(tmp_path):
    trainer = toy_host().trainer(toy_run(), "cpu")
    trainer.save(tmp_path)
    torch.save({"weighting": toy_run()}, tmp_path / "training.pt")
    with pytest.raises(Exception, match="Weights only load failed"):
        trainer.load(tmp_path)


class Viewing(Net):
    """`view` fails on a channels-last tensor."""

    def __init__(self):
        super().__init__()
        self.trunk[2].forward = lambda features: features.view(-1, 12)


def test_a_checkpoint_moves_between_memory_formats_as_it_does_between_devices(tmp_path):
    layouts = []

    def watched(network):
        network.trunk[0].register_forward_hook(lambda _, __, output: layouts.append(output.is_contiguous()))
        return network

    first = toy_host(model=lambda: watched(Net())).trainer(toy_run(), "cpu")
    second = toy_host(model=lambda: watched(Viewing())).trainer(toy_run(), "cpu")
    first.train_epoch(0)
    first.save(tmp_path)
    second.load(tmp_path)
    layouts.clear()
    assert first.train_epoch(1) == pytest.approx(second.train_epoch(1), rel=1e-4)
    assert layouts == [False] * 3 + [True] * 3
    moved, stayed = saved_weights(second, tmp_path / "a"), saved_weights(first, tmp_path / "b")
    torch.testing.assert_close(moved["trunk.0.weight"], stayed["trunk.0.weight"])


def test_lazy_layers_frozen_layers_and_double_precision_resume_exactly(tmp_path):
    def model():
        net = Net()
        net.trunk[0].requires_grad_(False)
        net.trunk[3] = nn.LazyLinear(8)
        return net.double()

    data = TensorSource(samples(20).inputs.double(), {"kind": samples(20).targets["kind"]})
    own = {"model": model, "tasks": {"kind": KIND}, "train": data, "val": data, "test": data}
    assert_resumes_exactly(lambda: toy_host(**own), toy_run(epochs=2), tmp_path)


def test_inputs_of_several_parts_and_lengths_go_through_collate():
    class Bag(nn.Module):
        def __init__(self):
            super().__init__()
            self.words = nn.EmbeddingBag(5, 1, mode="sum")

        def forward(self, inputs):
            return {"length": self.words(inputs["words"], inputs["starts"]).squeeze(1)}

    def collate(items):
        lengths = torch.tensor([len(item) for item in items])
        return {"words": torch.cat(items), "starts": lengths.cumsum(0) - lengths}, {"length": lengths.float()}

    texts = [torch.arange(length) for length in range(1, 6)]
    tasks = {"length": Task(functional.mse_loss, minimize={"abs_err": functional.l1_loss})}
    host = toy_host(model=Bag, tasks=tasks, train=texts, val=texts, test=texts, collate=collate)
    trainer = host.trainer(toy_run(lr=0.1, epochs=40), "cpu")
    losses = [trainer.train_epoch(epoch)["length"] for epoch in range(10)]
    assert losses[-1] < losses[0] / 2


def test_loss_scales_leave_a_single_task_run_alone():
    run = toy_run("single-task", task="size")
    scaled, plain = (
        toy_host(training).trainer(run, "cpu") for training in ({"loss_scales": {"size": 10}}, {})
    )
    assert scaled.train_epoch(0) == plain.train_epoch(0)
