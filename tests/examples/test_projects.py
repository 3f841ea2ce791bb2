"""The examples of typical projects: shrunk searches, and the same weights as a plain PyTorch loop."""

import itertools
import json
import math
import runpy
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Dataset

from mtl_search.training.host import TorchHost
from tests.support.searches import cli, faults_found
from tests.support.toy_problem import saved_weights, toy_run

EXAMPLES = Path(__file__).parents[2] / "examples"
SHRUNK = {
    "data_per_task": (["search.lr=[2e-2]"], ["scanner", "webcam", "fax"]),
    "transformer": (["search.lr=[5e-3]", "problem.options.reviews=128"], ["sentiment", "topic"]),
    "detection": (["search.lr=[1e-2]", "problem.options.pictures=64"], ["box", "mask"]),
    "physics_informed": (["search.lr=[1e-2]", "problem.steps_per_epoch=10"], ["position"]),
    "recommender": (["search.lr=[5e-2]", "problem.steps_per_epoch=5"], ["click", "purchase"]),
}


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")


@pytest.mark.slow
@pytest.mark.parametrize("name", SHRUNK)
def test_a_shrunk_search_ends_with_a_result(name, tmp_path):
    own, scored = SHRUNK[name]
    settings = [f"--set={each}" for each in ("epochs=2", "final_seeds=1", "methods=[uw]", *own)]
    cli("run", EXAMPLES / name / "study.yaml", "--out", tmp_path, "--workers", 1, *settings)
    results = json.loads(cli("results", tmp_path, "--json").stdout)
    assert results["finished"] and not faults_found(results)
    assert math.isfinite(results["methods"]["uw"]["test_delta_m"]["mean"])
    assert [task for task, metrics in results["methods"]["uw"]["test_metrics"].items() if metrics] == scored


class Recorded(Dataset):
    """Notes the order in which the trainer reads, for the plain loop to follow."""

    def __init__(self, data):
        self.data, self.order = data, []

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        self.order.append(index)
        return self.data[index]

    def loader(self, batch_size, **options):
        """Each pass, shuffled as it was for the trainer."""
        for start in range(0, len(self.order), len(self)):
            order = self.order[start : start + len(self)]
            assert len(set(order)) == len(order)
            yield from DataLoader(self.data, batch_size, sampler=order, **options)


def first_and_last_weights(problem, recorded, training, run, folder):
    trainer = TorchHost(lambda: problem, {}, training).trainer(run, "cpu")
    first = saved_weights(trainer, folder / "first")
    for each in recorded:
        each.order.clear()
    for epoch in range(run.epochs):
        trainer.train_epoch(epoch)
    return first, saved_weights(trainer, folder / "last")


def test_data_per_task_trains_as_a_plain_loop(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "data_per_task/problem.py"))
    torch.manual_seed(0)
    problem = example["build"]()
    train = {task: Recorded(data) for task, data in problem.train.items()}
    run = toy_run(lr=1e-3, epochs=2)
    first, last = first_and_last_weights(replace(problem, train=train), train.values(), {}, run, tmp_path)

    model = example["Net"](list(train))
    model.load_state_dict(first)
    optimizer = torch.optim.Adam(model.parameters(), lr=run.lr, weight_decay=run.weight_decay)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
    loaders = {task: data.loader(32) for task, data in train.items()}
    for _ in range(run.epochs):
        for _ in range(max(len(DataLoader(data, 32)) for data in train.values())):
            optimizer.zero_grad()
            for task, loader in loaders.items():
                images, labels = next(loader)
                cross_entropy(model({task: images})[task], labels).backward()
            optimizer.step()
        schedule.step()
    assert all(next(loader, None) is None for loader in loaders.values())
    torch.testing.assert_close(last, model.state_dict(), rtol=1e-4, atol=1e-4)


def test_the_transformer_trains_as_a_plain_loop(tmp_path):
    """Three passes of four steps, which the trainer takes as six epochs."""
    from transformers import get_linear_schedule_with_warmup

    example = runpy.run_path(str(EXAMPLES / "transformer/problem.py"))
    problem = example["build"](reviews=64, dropout=0.0)

    def model():  # In float32, Adam makes whole steps of the rounding in gradients that should be 0.
        return problem.model().double()

    train = Recorded(problem.train)
    training = {"batch_size": 8, "accumulate": 2, "clip_grad_norm": 0.2, "steps_per_epoch": 2}
    run = toy_run(lr=5e-3, weight_decay=0.1, epochs=6)
    ours = replace(problem, model=model, train=train)
    first, last = first_and_last_weights(ours, [train], training, run, tmp_path)

    net = model().train()
    net.load_state_dict(first)
    no_decay = ("bias", "LayerNorm.weight")
    groups = [
        {"params": [p for n, p in net.named_parameters() if not n.endswith(no_decay)], "weight_decay": 0.1},
        {"params": [p for n, p in net.named_parameters() if n.endswith(no_decay)], "weight_decay": 0.0},
    ]
    optimizer = torch.optim.AdamW(groups, lr=5e-3)
    schedule = get_linear_schedule_with_warmup(optimizer, 1, 12)
    for step, (encoding, labels) in zip(itertools.count(1), train.loader(8, collate_fn=problem.collate)):
        logits = net(encoding)
        (sum(cross_entropy(logits[task], labels[task]) for task in labels) / 2).backward()
        if step % 2 == 0:
            torch.nn.utils.clip_grad_norm_(net.parameters(), 0.2)
            optimizer.step()
            schedule.step()
            optimizer.zero_grad()
    assert step == 24
    torch.testing.assert_close(last, net.state_dict())
