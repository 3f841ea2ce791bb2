"""`problem.gradients: features` in the built-in trainer."""

import math

import pytest
import torch
from torch import nn

from mtl_search.core.errors import InputError
from mtl_search.models.mtan import Mtan
from mtl_search.weighting import MGDA
from mtl_search.weighting.gradients.features import AtFeatures
from tests.support.built_in import built_in_host
from tests.support.toy_problem import (
    Net,
    assert_identical,
    assert_resumes_exactly,
    probed,
    toy_host,
    toy_run,
    trained_weights,
)

FEATURES = {"gradients": "features"}


class Joined(nn.Module):
    """One layer puts out both tasks, and no sample affects another."""

    def __init__(self):
        super().__init__()
        self.trunk, self.heads = nn.Sequential(nn.Flatten(), nn.Linear(32, 8), nn.Tanh()), nn.Linear(8, 3)

    def forward(self, images):
        outputs = self.heads(self.trunk(images))
        return {"kind": outputs[:, :2], "size": outputs[:, 2]}


def trunk(network):
    return network.trunk


def sgd(parameters, run):
    return torch.optim.SGD(parameters, run.lr)


@pytest.mark.parametrize("method", ["mgda", "graddrop", "gradnorm"])
def test_it_resumes_exactly(method, tmp_path):
    training = {**FEATURES, "accumulate": 2, "batch_size": 4, "mixed_precision": method == "mgda"}
    assert_resumes_exactly(lambda: toy_host(training), toy_run(method, epochs=3), tmp_path)


def test_it_changes_gradient_methods_alone(tmp_path):
    def weights(method, name, *training, **changes):
        return trained_weights(toy_host(*training, **changes), toy_run(method, epochs=1), tmp_path / name)

    assert_identical(weights("uw", "1", FEATURES), weights("uw", "2"))
    assert_identical(found := weights("mgda", "3", FEATURES), weights("mgda", "4", FEATURES, features=trunk))
    assert not found["trunk.0.weight"].equal(weights("mgda", "5")["trunk.0.weight"])


@pytest.mark.parametrize("method", ["mgda", "nash-mtl", "gradnorm"])
def test_parts_give_the_update_of_the_whole_batch(method, tmp_path):
    own = {"model": Joined, "features": trunk, "optimizer": sgd}
    hosts = (
        toy_host(FEATURES | {"batch_size": 12}, **own),
        toy_host(FEATURES | {"batch_size": 4, "accumulate": 3}, **own),
    )
    run = toy_run(method, epochs=2, lr=0.1)
    torch.testing.assert_close(
        *(trained_weights(host, run, tmp_path / str(at)) for at, host in enumerate(hosts))
    )


def test_a_repeated_part_draws_the_same_dropout_and_leaves_batch_norm_alone(tmp_path):
    """TorchJD's `Sum` makes the update of equal weights."""
    training, run = {"batch_size": 4, "accumulate": 3}, toy_run(epochs=2)
    summed = toy_run("sum", epochs=2, method_class="torchjd.aggregation:Sum")
    torch.testing.assert_close(
        trained_weights(toy_host(training | FEATURES, optimizer=sgd), summed, tmp_path / "sum"),
        trained_weights(toy_host(training, optimizer=sgd), run, tmp_path / "ew"),
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": Joined}, "mgda: .*one layer puts out all tasks.*Problem.features"),
        ({"features": lambda network: Net().trunk}, "Problem.features must return a module of the network"),
    ],
)
def test_a_fault_is_found_before_any_run(changes, message):
    with pytest.raises(InputError, match=message):
        probed(toy_host(FEATURES, **changes), (toy_run(), toy_run("mgda")))


@pytest.mark.parametrize("name", ["digits", "table", "multimnist", "celeba"])
def test_a_built_in_problem_has_features(name, tmp_path):
    options = {"size": 16} if name == "celeba" else {}
    host = built_in_host(name, tmp_path, FEATURES | {"steps_per_epoch": 3}, **options)
    trainer = host.trainer(toy_run("mgda", lr=1e-4), "cpu")
    assert all(map(math.isfinite, trainer.train_epoch(0).values()))
    assert sum(trainer.weighting_log()["weights"].values()) == pytest.approx(1)


@pytest.mark.slow
def test_mtan_has_features_at_every_stage():
    network = Mtan({"a": 1, "b": 1})
    outputs = network(torch.randn(2, 3, 32, 32))
    AtFeatures(method := MGDA())(torch.stack([each.square().mean() for each in outputs.values()])).backward()
    assert method.task_weights.min() > 0 and all(each.grad.isfinite().all() for each in network.parameters())
