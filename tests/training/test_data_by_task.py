from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from mtl_search.core.errors import InputError
from mtl_search.probes.factory import ProbedHost
from mtl_search.training import Problem, Task, TensorSource
from tests.support.toy_problem import SIZE, assert_resumes_exactly, probed, toy_run, trained_weights

SIZES = {"long": 22, "short": 6}


class Heads(nn.Module):
    def __init__(self, seen):
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(1, 4), nn.Tanh())
        self.heads = nn.ModuleDict({task: nn.Linear(4, 1) for task in SIZES})
        self.seen = seen

    def forward(self, inputs):
        self.seen.append({task: each[:, 0].int().tolist() for task, each in inputs.items()})
        return {task: self.heads[task](self.trunk(each / 10))[:, 0] for task, each in inputs.items()}


def numbered(count):
    numbers = torch.arange(float(count))
    return TensorDataset(numbers[:, None], numbers.sin())


DATA = {task: numbered(count) for task, count in SIZES.items()}


def host(training=None, seen=None, **changes):
    fields = {
        "model": lambda: Heads([] if seen is None else seen),
        "tasks": dict.fromkeys(SIZES, SIZE),
        **dict.fromkeys(["train", "val", "test"], DATA),
        "batch_size": 4,
    }
    return ProbedHost(lambda: Problem(**fields | changes), {}, training or {})


def batches_seen(run, training=None, **changes):
    seen = []
    trainer = host(training, seen, **changes).trainer(run, "cpu")
    seen.clear()
    for epoch in range(run.epochs):
        trainer.train_epoch(epoch)
    return seen


def passes(batches, task):
    flat = [number for batch in batches for number in batch[task]]
    return [flat[start : start + SIZES[task]] for start in range(0, len(flat), SIZES[task])]


def test_an_epoch_is_one_pass_over_the_longest_and_shorter_ones_are_reshuffled():
    seen = batches_seen(toy_run(epochs=2))
    assert len(seen) == 12
    for task, count in {"long": 2, "short": 6}.items():
        assert [sorted(each) for each in passes(seen, task)] == [list(range(SIZES[task]))] * count
        assert len(set(map(tuple, passes(seen, task)))) == count


def test_a_single_task_run_gets_the_batches_that_its_task_gets_in_a_joint_run():
    joint, alone = batches_seen(toy_run()), batches_seen(toy_run("single-task", task="short"))
    assert alone == [{"short": batch["short"]} for batch in joint]


def test_steps_per_epoch_goes_on_where_the_last_epoch_ended():
    assert batches_seen(toy_run(epochs=3), {"steps_per_epoch": 4}) == batches_seen(toy_run(epochs=2))


def test_evaluation_sees_each_sample_once():
    seen = []
    trainer = host(seen=seen).trainer(toy_run(), "cpu")
    seen.clear()
    assert list(trainer.evaluate("val")) == list(SIZES)
    counts = Counter((task, number) for batch in seen for task in batch for number in batch[task])
    assert counts == {(task, number): 1 for task, size in SIZES.items() for number in range(size)}


@pytest.mark.parametrize("method", ["uw-so", "famo", "cagrad"])
def test_it_resumes_exactly(method, tmp_path):
    assert_resumes_exactly(lambda: host({"steps_per_epoch": 5}), toy_run(method, epochs=3), tmp_path)


@pytest.mark.parametrize("method", ["ew", "uw-so", "imtl-g"])
def test_accumulating_gives_one_large_batch_when_a_task_runs_out_first(method, tmp_path):
    own = {"optimizer": lambda parameters, run: torch.optim.SGD(parameters, lr=0.1)}
    whole, parts = (
        trained_weights(host(training, **own), toy_run(method), tmp_path / str(len(training)))
        for training in ({"batch_size": 8}, {"batch_size": 2, "accumulate": 4})
    )
    torch.testing.assert_close(parts, whole, rtol=1e-4, atol=1e-4)


def test_items_may_be_pairs_dicts_or_tensor_sources(tmp_path):
    forms = {
        "pairs": DATA,
        "by-task": {task: [(x, {task: y}) for x, y in data] for task, data in DATA.items()},
        "sources": {
            task: TensorSource(data.tensors[0], {task: data.tensors[1]}) for task, data in DATA.items()
        },
    }
    first, *others = (
        trained_weights(host(train=data), toy_run(), tmp_path / name) for name, data in forms.items()
    )
    for other in others:
        torch.testing.assert_close(other, first)


def test_an_unscored_task_needs_neither_targets_nor_held_out_data():
    tasks = {"long": SIZE, "short": Task(lambda output, _: output.square().mean())}
    train = {**DATA, "short": TensorDataset(DATA["short"].tensors[0])}
    held_out = {"long": DATA["long"]}
    trainer = host(tasks=tasks, train=train, val=held_out, test=held_out).trainer(toy_run(), "cpu")
    assert list(trainer.train_epoch(0)) == ["long", "short"]
    assert list(trainer.evaluate("val")) == ["long"]


def test_a_loss_between_tasks_needs_no_data_of_its_own():
    def losses(network, inputs, targets):
        outputs = network(inputs)
        gap = (outputs["long"].mean() - outputs["short"].mean()).square()
        return {"gap": gap, **{task: functional.mse_loss(outputs[task], targets[task]) for task in outputs}}

    made = host(losses=losses, tasks={"long": SIZE, "short": SIZE, "gap": Task()})
    assert made.trainer(toy_run(), "cpu").train_epoch(0)["gap"] > 0
    with pytest.raises(InputError, match=r"looks up 'short' in a batch of \['long'\].*Task\.needs"):
        probed(made)
    both = {"long": replace(SIZE, needs=["short"]), "short": replace(SIZE, needs=["long"]), "gap": Task()}
    assert not probed(host(losses=losses, tasks=both)).misused_metrics


def test_each_tasks_size_is_in_the_fingerprint():
    swapped = {"long": DATA["short"], "short": DATA["long"]}
    assert host().describe().fingerprint != host(train=swapped).describe().fingerprint


class NeedsBoth(Heads):
    def forward(self, inputs):
        return super().forward({task: inputs[task] for task in SIZES})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train": {"long": DATA["long"]}}, "Problem.train has no data set for 'short'"),
        ({"test": {**DATA, "shrot": DATA["short"]}}, r"Problem.test has data for \['shrot'\]"),
        ({"val": DATA["long"]}, "only one has a data set for each task"),
        ({"val": {**DATA, "short": []}}, r"Problem.val\['short'\] is empty"),
        ({"train": {**DATA, "short": [(1, 2, 3)]}}, r"\['short'\]: each item must be \(inputs, target\)"),
        ({"model": lambda: NeedsBoth([])}, r"looks up 'short' in a batch of \['long'\]"),
    ],
)
def test_a_mistake_is_named_before_training(changes, message):
    with pytest.raises(InputError, match=message):
        host(**changes).describe()
