from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset, random_split
from torchmetrics import MeanAbsoluteError, R2Score

from mtl_search.core.errors import InputError
from mtl_search.training import TensorSource
from mtl_search.training.host import TorchHost
from tests.support.built_in import PROBLEMS, built_in_host
from tests.support.toy_problem import KIND, SIZE, Items, Net, probed, samples, toy_host, toy_problem, toy_run


def test_describe_gives_directions_notes_and_the_problems_own_fingerprint():
    info = toy_host(fingerprint="abc", notes=("20 rows",)).describe()
    assert info.metrics == {"kind": {"accuracy": "max"}, "size": {"abs_err": "min"}}
    assert (info.fingerprint, info.notes) == ("abc", ("20 rows",))


def test_a_derived_fingerprint_follows_sizes_and_shapes():
    def wider():
        net = Net()
        net.kind = nn.Linear(8, 3)
        return net

    hosts = [toy_host(), toy_host(), toy_host(val=samples(7)), toy_host(val=None), toy_host(model=wider)]
    first, same, *others = (host.describe().fingerprint for host in hosts)
    assert first == same
    assert len({first, *others}) == 4


def test_a_random_split_is_the_same_for_every_host_seed_and_option():
    splits = []

    def build(dropout=0.0):
        train, val = random_split(Items(samples(30)), [20, 10])
        splits.append(val.indices)
        return toy_problem(train=train, val=val)

    for seed in range(2):
        torch.manual_seed(seed)
        TorchHost(build, {}, {}).trainer(toy_run(seed=seed, options={"dropout": seed / 2}), "cpu")
    assert splits[0] == splits[1]


def test_a_runs_options_override_the_studys_and_recent_problems_are_kept():
    built = []

    def build(dropout, width):
        built.append((dropout, width))
        return toy_problem()

    host = TorchHost(build, {"dropout": 0.1, "width": 8}, {})
    host.describe()
    for options in ({}, {"dropout": 0.3}, {}, {"batch_size": 4}, {"dropout": 0.5}, {}, {"dropout": 0.3}):
        host.trainer(toy_run(options=options), "cpu")
    assert built == [(0.1, 8), (0.3, 8), (0.5, 8), (0.3, 8)]


@pytest.mark.parametrize(
    ("training", "options", "expected"),
    [
        ({}, {}, [8, 8, 4]),
        ({"batch_size": 10}, {}, [10, 10]),
        ({"batch_size": 10}, {"batch_size": 15}, [15, 5]),
    ],
)
def test_the_batch_size_comes_from_the_run_the_study_or_the_problem(training, options, expected):
    sizes = []
    host = toy_host(training, augment=lambda batch: sizes.append(len(batch[0])) or batch)
    trainer = host.trainer(toy_run(options=options), "cpu")
    sizes.clear()
    trainer.train_epoch(0)
    assert sizes == expected


def size_task(**changes):
    return {"tasks": {"kind": KIND, "size": replace(SIZE, **changes)}}


def returning(change):
    def model():
        net = Net()
        net.register_forward_hook(lambda _, __, outputs: change(outputs))
        return net

    return {"model": model}


ONE_NET = Net()
MISTAKES = {
    "must make a new network for each run, found a Net object": {"model": Net()},
    "called with no argument but `tasks`: missing .* 'width'": {"model": lambda width: Net()},
    "must return a torch.nn.Module, found NoneType": {"model": lambda: None},
    "networks that share 'trunk.0.weight'": {"model": lambda: ONE_NET},
    "no trainable parameter": {"model": nn.Identity},
    "must return a dict .* found tuple": returning(lambda outputs: tuple(outputs.values())),
    r"no output for \['size'\]": returning(lambda outputs: {"kind": outputs["kind"]}),
    "Task 'size', loss: Using a target size": returning(lambda each: {**each, "size": each["size"][:, None]}),
    "with at least one": {"tasks": {}},
    "must map names to Task objects": {"tasks": {"size": functional.mse_loss}},
    "No task has a metric": {"tasks": {"size": replace(SIZE, minimize={})}},
    "must be dicts from a name to a metric": size_task(minimize=[functional.l1_loss]),
    "in both `minimize` and `maximize`": size_task(maximize=SIZE.minimize),
    "R2Score has higher_is_better=True. Move it to `maximize`": size_task(minimize={"r2": R2Score()}),
    "higher_is_better=False. Move it to `minimize`": size_task(maximize={"error": MeanAbsoluteError()}),
    "found the class MSELoss": size_task(loss=nn.MSELoss),
    "metric 'error': expected a function": size_task(minimize={"error": "mae"}),
    r"expected a scalar tensor, found the shape \(2,\)": size_task(loss=nn.MSELoss(reduction="none")),
    "it has no gradient": size_task(loss=lambda x, y: functional.mse_loss(x.detach(), y)),
    "Problem.val is empty": {"val": []},
    "Problem.test must be a Dataset .* found NoneType": {"test": None},
    "Problem.train is a DataLoader": {"train": DataLoader(Items(samples(4)))},
    r"Problem.val: each item must be .* is \(Tensor, Tensor\)": {"val": TensorDataset(*torch.ones(2, 4))},
    r"Problem.test: an item has no target for \['size'\]": {"test": [(torch.ones(2, 4, 4), {"kind": 0})]},
    "has 5 inputs and 4 targets for 'kind'": {"train": TensorSource(samples(5).inputs, samples(4).targets)},
    "Problem.optimizer must be a function": {"optimizer": torch.optim.SGD},
    "Problem.schedule must be a function": {"schedule": torch.optim.lr_scheduler.StepLR},
    "must return a torch.optim.Optimizer": {"optimizer": lambda parameters, run: None},
    "must return an LRScheduler": {"schedule": lambda optimizer, run: None},
    "ReduceLROnPlateau needs a metric": {
        "schedule": lambda optimizer, run: torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
    },
    "Problem.preprocessing must hold only JSON": {"preprocessing": {"mean": torch.ones(1)}},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_in_the_problem_is_named_with_its_file(message):
    with pytest.raises(InputError, match=rf"toy_problem\.py:.*{message}"):
        toy_host(**MISTAKES[message]).trainer(toy_run(), "cpu")


@pytest.mark.parametrize(
    ("host", "message"),
    [
        (TorchHost(lambda width: None, {"widht": 1}, {}), r"unexpected .* 'widht'. It takes \['width'\]"),
        (TorchHost(lambda width: None, {}, {}), "missing a required argument: 'width'"),
        (TorchHost(lambda: (Net(), {}), {}, {}), "must return a mtl_search.training.Problem, found tuple"),
        (TorchHost(toy_problem(), {}, {}), "must name a function, found a Problem"),
        (toy_host({"loss_scales": {"sise": 2}}), r"names \['sise'\], but the tasks are \['kind', 'size'\]"),
        (toy_host({"schedule": {"every": 3}}, schedule=lambda optimizer, run: None), "Remove one"),
        (toy_host(batch_size=0), "batch_size must be a whole number of at least 1, found 0"),
    ],
)
def test_a_mistake_in_the_options_is_named(host, message):
    with pytest.raises(InputError, match=message):
        host.describe()


def test_describe_tries_the_network_on_the_workers_gpu(monkeypatch):
    seen = set()

    class Watched(Net):
        def forward(self, images):
            seen.add(images.device.type)
            return super().forward(images)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr("mtl_search.training.host.selected", {"cuda": torch.device("meta")}.get)
    assert list(toy_host(model=Watched, fingerprint="made up").describe().metrics) == ["kind", "size"]
    assert seen == {"meta"}


@pytest.mark.parametrize("name", PROBLEMS)
def test_describing_and_probing_a_built_in_problem_leave_the_gpu_alone(name, tmp_path, monkeypatch):
    host = built_in_host(name, tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr("mtl_search.training.host.selected", pytest.fail)
    assert host.describe().metrics
    assert list(probed(host).to_json()) == (["table_profile", "constant"] if name == "table" else [])


def test_a_missing_validation_split_is_named_when_it_is_needed():
    trainer = toy_host(val=None).trainer(toy_run(), "cpu")
    assert list(trainer.evaluate("test")) == ["kind", "size"]
    with pytest.raises(InputError, match="needs a validation split"):
        trainer.evaluate("val")


def test_edited_values_change_the_digest_of_the_data():
    hosts = [toy_host(val=Items(samples(7, seed), noise=0.1)) for seed in (0, 0, 1)]
    first, same, edited = (host.describe().sample for host in hosts)
    assert first == same != edited


def test_a_gradient_method_on_a_frozen_trunk_is_refused_before_training():
    def frozen():
        network = Net()
        network.trunk.requires_grad_(False)
        return network

    on_losses, on_gradients = [toy_run(), toy_run("uw-so", temperature=None)], [toy_run(), toy_run("mgda")]
    assert probed(toy_host(model=frozen), on_losses).to_json() == {}
    assert probed(toy_host(), on_gradients).to_json() == {}
    with pytest.raises(InputError, match="methods: mgda: The tasks' losses share no parameter"):
        probed(toy_host(model=frozen), on_gradients)
