"""Losses that a network works out, that have no metric, that hold derivatives, or that have parameters."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional

from mtl_search.core.errors import InputError
from mtl_search.training import Task, TensorSource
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

NO_LOSS = {"kind": replace(KIND, loss=None), "size": replace(SIZE, loss=None)}


def own_losses(network, inputs, targets):
    outputs = network(inputs)
    return {
        name: task.loss(outputs[name], targets[name]) for name, task in {"size": SIZE, "kind": KIND}.items()
    }


@pytest.mark.parametrize("method", ["uw", "single-task"])
def test_a_losses_function_trains_as_the_tasks_own_losses_do(method, tmp_path):
    ours = trained_weights(toy_host(losses=own_losses, tasks=NO_LOSS), toy_run(method), tmp_path / "a")
    assert_identical(ours, trained_weights(toy_host(), toy_run(method), tmp_path / "b"))


def test_a_single_task_run_adds_up_the_losses_that_it_needs(tmp_path):
    host = toy_host(tasks={"kind": KIND, "size": replace(SIZE, needs=["kind"])})
    alone, joint = (trained_weights(host, toy_run(each), tmp_path / each) for each in ("single-task", "ew"))
    assert_identical(alone, joint)
    assert list(host.trainer(toy_run("single-task"), "cpu").evaluate("val")) == ["size"]


def test_a_task_with_no_metric_is_trained_and_not_scored(tmp_path):
    held_out = TensorSource(samples(9).inputs, {"size": samples(9).targets["size"]})
    host = toy_host(tasks={"kind": Task(KIND.loss), "size": SIZE}, val=held_out, test=held_out)
    assert host.describe().metrics == {"kind": {}, "size": {"abs_err": "min"}}
    assert list(host.trainer(toy_run(), "cpu").evaluate("val")) == ["size"]
    ours, scored = (
        trained_weights(each, toy_run("uw"), tmp_path / str(id(each))) for each in (host, toy_host())
    )
    assert_identical(ours, scored)


class Potential(nn.Module):
    """An energy, and its derivative as a force."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, x):
        energy = self.layers(x.requires_grad_())
        return {"energy": energy, "force": -torch.autograd.grad(energy.sum(), x, create_graph=True)[0]}


def potential_host(training=None):
    x = torch.linspace(-1, 1, 16)[:, None]
    data = TensorSource(x, {"energy": x**2, "force": -2 * x})
    tasks = dict.fromkeys(["energy", "force"], SIZE)
    return toy_host(training, model=Potential, tasks=tasks, train=data, val=data, test=data)


@pytest.mark.parametrize("method", ["uw-so", "famo", "upgrad"])
def test_losses_and_metrics_may_hold_derivatives(method, tmp_path):
    training = {"batch_size": 4, "accumulate": 2}
    assert_resumes_exactly(lambda: potential_host(training), toy_run(method, epochs=2), tmp_path)
    net, x = Potential(), torch.linspace(-1, 1, 16)[:, None]
    net.load_state_dict(torch.load(tmp_path / "straight/model.pt"))
    trainer = potential_host().trainer(toy_run(method), "cpu")
    trainer.load(tmp_path / "straight")
    slope = (net.layers(x + 0.01) - net.layers(x - 0.01)) / 0.02
    assert trainer.evaluate("val")["force"]["abs_err"] == pytest.approx(
        (2 * x - slope).abs().mean().item(), rel=1e-2
    )


def test_derivatives_cannot_be_compiled():
    with pytest.raises(InputError, match="cannot differentiate twice"):
        potential_host({"compile": True}).trainer(toy_run(), "cpu")


def test_ordinary_evaluation_keeps_no_graph():
    modes = []

    def model():
        net = Net()
        net.register_forward_hook(lambda *_: modes.append(torch.is_grad_enabled()))
        return net

    trainer = toy_host(model=model).trainer(toy_run(), "cpu")
    modes.clear()
    trainer.evaluate("val")
    assert modes == [False, False]


class Shifted(nn.Module):
    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.tensor(5.0))

    def forward(self, prediction, target):
        return functional.mse_loss(prediction + self.shift, target)


def shifted_host(**changes):
    """Its metric is the parameter of the factory's own object."""
    loss = Shifted()
    return toy_host(tasks={"kind": KIND, "size": Task(loss, {"shift": lambda *_: loss.shift})}, **changes)


def only_the_network(parameters, run, network):
    return torch.optim.Adam(network.parameters(), lr=run.lr)


@pytest.mark.parametrize("own", [{}, {"optimizer": only_the_network}])
def test_a_losss_parameters_are_trained_saved_and_fresh_for_each_run(own, tmp_path):
    host = shifted_host(**own)
    first, second = host.trainer(toy_run(), "cpu"), host.trainer(toy_run(), "cpu")
    losses = first.train_epoch(0)
    assert host.trainer(toy_run(), "cpu").evaluate("val")["size"]["shift"] == 5
    assert second.evaluate("val")["size"]["shift"] == 5
    shift = first.evaluate("val")["size"]["shift"]
    assert shift == pytest.approx(5 - 3 * 0.01, abs=5e-3)  # three steps of Adam
    assert second.train_epoch(0) == losses
    assert saved_weights(first, tmp_path / "run").keys() == Net().state_dict().keys()
    assert torch.load(tmp_path / "run/losses.pt") == {"size": {"shift": shift}}


def test_a_losss_parameters_resume_exactly(tmp_path):
    assert_resumes_exactly(shifted_host, toy_run("uw"), tmp_path)


def test_a_checkpoint_from_before_losses_were_trained_goes_on_as_it_began(tmp_path):
    frozen = Shifted().requires_grad_(False)
    old = toy_host(tasks={"kind": KIND, "size": replace(SIZE, loss=frozen)}).trainer(toy_run("uw"), "cpu")
    old.train_epoch(0)
    old.save(tmp_path)
    assert not (tmp_path / "losses.pt").exists()
    new = shifted_host().trainer(toy_run("uw"), "cpu")
    new.load(tmp_path)
    assert new.train_epoch(1) == old.train_epoch(1)


def test_parameters_that_a_function_hides_are_pointed_out():
    hidden = Shifted()
    host = toy_host(tasks={"kind": KIND, "size": replace(SIZE, loss=lambda x, y: hidden(x, y))})
    [note] = host.describe().notes
    assert "'size' uses parameters that are not trained" in note


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tasks": NO_LOSS}, "Task 'kind' has no loss"),
        (
            {"tasks": {"size": NO_LOSS["size"]}, "losses": own_losses},
            r"gives \['kind'\], which would not be trained",
        ),
        ({"tasks": {**NO_LOSS, "more": Task()}, "losses": own_losses}, "gives no loss for 'more'"),
        ({"losses": lambda network, inputs, targets: network(inputs)["size"].sum()}, "must return a dict"),
        ({"losses": lambda outputs, targets: {}}, r"function of \(network, inputs, targets\)"),
        ({"tasks": {"kind": KIND, "size": replace(SIZE, needs="kind")}}, "`needs` must be a list of names"),
        ({"train": [(torch.ones(size), {}) for size in (1, 2)]}, "cannot be stacked.*`collate`"),
    ],
)
def test_a_mistake_is_named_before_training(changes, message):
    with pytest.raises(InputError, match=message):
        toy_host(**changes).describe()
