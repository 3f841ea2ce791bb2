"""A small convolutional problem with batch norm, dropout and random data loading, and runs of it."""

import random
from dataclasses import replace

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import ProblemSource
from mtl_search.probes.factory import ProbedHost
from mtl_search.training import Problem, Task, TensorSource


class Net(nn.Module):
    def __init__(self, dropout=0.2):
        super().__init__()
        self.trunk = nn.Sequential(
            nn.Conv2d(2, 3, 3),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(12, 8),
            nn.BatchNorm1d(8),
            nn.Dropout(dropout),
        )
        self.kind = nn.Linear(8, 2)
        self.size = nn.Linear(8, 1)

    def forward(self, images):
        features = self.trunk(images)
        return {"kind": self.kind(features), "size": self.size(features).squeeze(1)}


class Items(torch.utils.data.Dataset):
    """An ordinary data set. With `noise`, it draws from all three global generators."""

    def __init__(self, source, noise=0.0):
        self.source = source
        self.noise = noise

    def __len__(self):
        return len(self.source)

    def __getitem__(self, index):
        image = self.source.inputs[index]
        if self.noise:
            image = image + self.noise * (random.random() + np.random.rand() + torch.rand(()))
        return image, {task: target[index] for task, target in self.source.targets.items()}


def samples(count, seed=0):
    images = torch.randn(count, 2, 4, 4, generator=torch.Generator().manual_seed(seed))
    return TensorSource(images, {"kind": (images[:, 0, 1, 1] > 0).long(), "size": images[:, 1].mean((1, 2))})


def accuracy(logits, labels):
    return (logits.argmax(1) == labels).float().mean()


KIND = Task(functional.cross_entropy, maximize={"accuracy": accuracy})
SIZE = Task(functional.mse_loss, minimize={"abs_err": functional.l1_loss})


def toy_problem(**changes):
    splits = {"train": samples(20), "val": samples(50, seed=1), "test": samples(9, seed=2)}
    return replace(Problem(model=Net, tasks={"kind": KIND, "size": SIZE}, batch_size=8, **splits), **changes)


def toy_host(training=None, **changes):
    return ProbedHost(lambda: toy_problem(**changes), {}, training or {})


def toy_run(method="ew", **changes):
    own = {
        "uw-so": {"temperature": 2.0},
        "scalarization": {"weights": {"size": 0.7, "kind": 0.3}},
        "single-task": {"task": "size"},
    }
    common = {"lr": 0.01, "weight_decay": 1e-3, "seed": 3, "epochs": 4}
    return RunConfig(method=method, **{**common, **own.get(method, {}), **changes})


def probed(host, methods=None, **fields):
    return host.probe(ProblemSource(entry="", folder="", methods=methods or (toy_run(),), **fields))


def saved_weights(trainer, folder):
    folder.mkdir()
    trainer.save(folder)
    return torch.load(folder / "model.pt", weights_only=True)


def assert_identical(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


def assert_resumes_exactly(make_host, run, folder):
    """Against one go, a run that is evaluated, saved and moved to a new host after every epoch.

    The first is loaded from a copy that the other run held in memory while it trained on.
    """
    straight = make_host().trainer(run, "cpu")
    expected = [straight.train_epoch(0)]
    save_first_epoch = straight.save_later()
    expected += [straight.train_epoch(epoch) for epoch in range(1, run.epochs)]
    (folder / "held").mkdir(parents=True)
    save_first_epoch(folder / "held")
    for epoch in range(run.epochs):
        paused = make_host().trainer(run, "cpu")
        if epoch:
            paused.load(folder / ("held" if epoch == 1 else str(epoch - 1)))
        assert paused.train_epoch(epoch) == expected[epoch]
        paused.evaluate("val")
        weights = saved_weights(paused, folder / str(epoch))
    assert_identical(weights, saved_weights(straight, folder / "straight"))
    assert paused.evaluate("test") == straight.evaluate("test")
    assert paused.weighting_log() == straight.weighting_log()


def trained_weights(host, run, folder):
    trainer = host.trainer(run, "cpu")
    for epoch in range(run.epochs):
        trainer.train_epoch(epoch)
    return saved_weights(trainer, folder)
