"""Reading data as other systems do: with another way to start processes, with pinning, or by a batch's own `to`."""

import multiprocessing
import random
from dataclasses import dataclass

import pytest
import torch
from torch.utils.data import IterableDataset, default_collate
from torch.utils.data._utils import pin_memory

from mtl_search.training.data.batching import Batching
from mtl_search.training.data.stream_reader import Position, Stream, read_pass
from tests.support.toy_problem import Items, Net, samples, toy_host, toy_run


class Drawn(IterableDataset):
    def __init__(self):
        self.generator = random.Random(0)

    def __iter__(self):
        for _ in range(10):
            value = self.generator.random()
            yield torch.full((2, 4, 4), value), {"kind": int(value > 0.5), "size": torch.tensor(value)}

    def state_dict(self):
        return {"generator": self.generator.getstate()}

    def load_state_dict(self, state):
        self.generator.setstate(state["generator"])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(("method", "train"), [("spawn", Items(samples(20))), ("forkserver", Drawn())])
def test_loader_workers_take_a_lambda_however_processes_start_by_default(method, train, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    default = multiprocessing.context._default_context
    monkeypatch.setattr(default, "_actual_context", multiprocessing.get_context(method))
    host = toy_host(train=train, loader_workers=1, collate=lambda items: default_collate(items))
    assert host.trainer(toy_run(), "cpu").train_epoch(0)["size"] > 0


def test_pinning_changes_neither_a_streams_state_nor_its_last_items(monkeypatch):
    """Older versions of torch make a list of each tuple that they pin."""
    pin, fetch = pin_memory.pin_memory, torch.utils.data.dataloader._SingleProcessDataLoaderIter._next_data

    def old(data, device=None):
        return list(pin(data)) if type(data) is tuple else pin(data)

    monkeypatch.setattr(pin_memory, "pin_memory", old)
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: tensor)
    monkeypatch.setattr(
        "torch.utils.data.dataloader._SingleProcessDataLoaderIter._next_data", lambda self: old(fetch(self))
    )
    stream, position = Stream(Drawn(), lambda items: type(items[0]), 0, uses_state=True), Position()
    assert [parts[0][0] for parts in read_pass(stream, Batching(4), (), position)] == [tuple] * 3
    assert type(position.states[0]["generator"]) is tuple


@dataclass
class Graphs:
    nodes: torch.Tensor

    def to(self, device):
        self.nodes = self.nodes.to(device)


def test_a_batch_may_move_itself_and_return_nothing():
    class OnGraphs(Net):
        def forward(self, inputs):
            return super().forward(inputs["graphs"].nodes)

    def collate(items):
        images, targets = default_collate(items)
        return {"graphs": Graphs(images)}, targets

    splits = dict.fromkeys(["train", "val", "test"], Items(samples(20)))
    found, expected = toy_host(model=OnGraphs, collate=collate, **splits), toy_host(**splits)
    assert found.trainer(toy_run(), "cpu").train_epoch(0) == expected.trainer(toy_run(), "cpu").train_epoch(0)
