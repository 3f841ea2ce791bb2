import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR

from mtl_search.core.errors import InputError
from mtl_search.training import TensorSource
from mtl_search.training.optimisers import build_optimiser
from mtl_search.training.settings import StepSchedule
from tests.support.toy_problem import (
    SIZE,
    Net,
    assert_resumes_exactly,
    saved_weights,
    toy_host,
    toy_problem,
    toy_run,
    trained_weights,
)


def groups(parameters, run, network):
    heads = [*network.kind.named_parameters("kind"), *network.size.named_parameters("size")]
    trunk = {"params": network.trunk.named_parameters(), "lr": run.lr / 100}
    return torch.optim.AdamW([trunk, {"params": heads, "lr": run.lr}], weight_decay=0)


def one_cycle(optimizer, run, total_steps):
    return OneCycleLR(optimizer, [run.lr / 100, run.lr], total_steps)


def test_the_weightings_parameters_are_trained_at_the_runs_rate_though_the_groups_leave_them_out(tmp_path):
    trainer = toy_host(optimizer=groups, batch_size=20).trainer(toy_run("uw"), "cpu")
    trainer.train_epoch(0)
    trainer.save(tmp_path)
    [learned] = torch.load(tmp_path / "training.pt")["weighting"].values()
    assert (learned + 0.5).abs().tolist() == pytest.approx([0.01, 0.01], rel=1e-3)


def test_a_step_schedule_runs_its_whole_course():
    rates = []

    def recording(parameters, run, network):
        optimizer = groups(parameters, run, network)
        optimizer.register_step_pre_hook(lambda *_: rates.append(optimizer.param_groups[1]["lr"]))
        return optimizer

    run, training = toy_run("uw"), {"batch_size": 4, "accumulate": 2}
    trainer = toy_host(training, optimizer=recording, step_schedule=one_cycle).trainer(run, "cpu")
    for epoch in range(4):
        trainer.train_epoch(epoch)
    optimizer = groups(None, run, Net())
    schedule, expected = one_cycle(optimizer, run, 12), []
    for _ in range(12):
        expected.append(schedule.get_last_lr()[1])
        optimizer.step()
        schedule.step()
    assert rates == expected


def test_a_step_schedule_resumes_exactly(tmp_path):
    assert_resumes_exactly(
        lambda: toy_host(optimizer=groups, step_schedule=one_cycle), toy_run("uw"), tmp_path
    )


def test_lines_vary_the_trainers_settings(tmp_path):
    settings = {"steps_per_epoch": 2, "accumulate": 2, "clip_grad_norm": 0.1}
    from_lines = trained_weights(toy_host(), toy_run(options=settings), tmp_path / "lines")
    torch.testing.assert_close(from_lines, trained_weights(toy_host(settings), toy_run(), tmp_path / "study"))


def fused_adam(parameters, run):
    return torch.optim.Adam(parameters, lr=run.lr, fused=True)


@pytest.mark.parametrize("optimizer", [None, fused_adam])
def test_a_gradient_in_another_layout_moves_the_right_entries(optimizer):
    layer = nn.Conv2d(3, 4, 2, bias=False).to(memory_format=torch.channels_last)
    run, problem = toy_run(weight_decay=0), toy_problem(optimizer=optimizer)
    optimiser = build_optimiser(layer, [], run, problem, StepSchedule(), 1)
    gradient = torch.randint(2, (4, 3, 2, 2), generator=torch.Generator().manual_seed(0)) - 0.5
    expected = layer.weight.detach() - run.lr * gradient.sign()
    layer.weight.grad = gradient
    optimiser.step()
    torch.testing.assert_close(layer.weight.detach(), expected)


class Lookup(nn.Module):
    def __init__(self, sparse):
        super().__init__()
        self.table = nn.Embedding(6, 3, sparse=sparse)
        self.heads = nn.Linear(3, 2)

    def forward(self, rows):
        return dict(zip("ab", self.heads(self.table(rows)).unbind(1), strict=True))


def lookup_host(sparse, **changes):
    """Each batch looks up the first five rows, some of them twice."""
    rows = torch.arange(8) % 5
    data = TensorSource(rows, {"a": rows.float(), "b": rows.cos()})
    splits = dict.fromkeys(["train", "val", "test"], data)
    tasks = dict.fromkeys("ab", SIZE)
    return toy_host({"clip_grad_norm": 0.5}, model=lambda: Lookup(sparse), tasks=tasks, **splits, **changes)


@pytest.mark.parametrize("method", ["uw", "imtl-g"])
def test_sparse_rows_train_decay_and_clip_as_dense_ones_and_unused_rows_rest(method, tmp_path):
    run = toy_run(method, weight_decay=0.1)
    start = saved_weights(lookup_host(True).trainer(run, "cpu"), tmp_path / "start")
    sparse, dense = (trained_weights(lookup_host(on), run, tmp_path / str(on)) for on in (True, False))
    torch.testing.assert_close(sparse["table.weight"][:5], dense["table.weight"][:5], rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(sparse["heads.weight"], dense["heads.weight"], rtol=1e-4, atol=1e-4)
    assert torch.equal(sparse["table.weight"][5], start["table.weight"][5])


@pytest.mark.parametrize(("kind", "decay"), [("AdamW", 0.1), ("SGD", 0), ("SGD", 0.1), ("Adagrad", 0)])
@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
def test_an_own_optimiser_copes_with_sparse_gradients(kind, decay, tmp_path):
    def optimizer(parameters, run):
        return getattr(torch.optim, kind)(parameters, lr=run.lr, weight_decay=decay)

    sparse, dense = (
        trained_weights(lookup_host(on, optimizer=optimizer), toy_run(), tmp_path / str(on))
        for on in (True, False)
    )
    torch.testing.assert_close(sparse, dense)


def two_optimizers(parameters, run, network):
    tables = torch.optim.SparseAdam(network.table.parameters(), lr=run.lr)
    return tables, torch.optim.Adam(network.heads.parameters(), lr=run.lr)


@pytest.mark.parametrize("optimizer", [None, two_optimizers])
def test_sparse_tables_resume_exactly(optimizer, tmp_path):
    assert_resumes_exactly(lambda: lookup_host(True, optimizer=optimizer), toy_run("uw"), tmp_path)


@pytest.mark.parametrize(
    ("training", "changes", "message"),
    [
        (
            {},
            {"optimizer": lambda parameters, run: fused_adam(Net().parameters(), run)},
            "no parameter of the run's",
        ),
        ({}, {"step_schedule": lambda optimizer, run: None}, r"function of \(optimizer, run, total_steps\)"),
        ({}, {"step_schedule": one_cycle, "schedule": lambda optimizer, run: None}, "has both"),
        ({"schedule": {"every": 1}}, {"step_schedule": one_cycle}, r"sets Problem\.step_schedule"),
        ({}, {"optimizer": lambda parameters, run: torch.optim.LBFGS(parameters)}, "needs no closure"),
        ({"accumulate": 0}, {}, "accumulate must be a whole number"),
        ({"clip_grad_norm": -1}, {}, "clip_grad_norm must be a number above 0"),
    ],
)
def test_a_mistake_is_named(training, changes, message):
    with pytest.raises(InputError, match=message):
        toy_host(training, **changes).trainer(toy_run(), "cpu")


def test_the_default_optimiser_takes_a_sparse_gradient_that_no_layer_announced():
    layer = nn.Linear(2, 3, bias=False)
    optimiser = build_optimiser(layer, [], toy_run(weight_decay=0), toy_problem(), StepSchedule(), 1)
    expected = layer.weight.detach() - torch.tensor([[0.0], [0.01], [0.0]])
    nn.functional.embedding(torch.tensor([1]), layer.weight, sparse=True).sum().backward()
    optimiser.step()
    torch.testing.assert_close(layer.weight.detach(), expected)
