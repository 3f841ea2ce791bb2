import itertools
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import IterableDataset, get_worker_info

from mtl_search.core.errors import InputError
from mtl_search.training import Problem
from mtl_search.training.data import streams
from mtl_search.training.host import TorchHost
from tests.support.toy_problem import SIZE, assert_resumes_exactly, toy_run

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*fork.*:DeprecationWarning", "ignore:This DataLoader will create"
)


def item(number):
    return torch.tensor([float(number)]), {"size": torch.tensor(float(number % 3))}


def shard():
    worker = get_worker_info()
    return (0, 1) if worker is None else (worker.id, worker.num_workers)


class Numbers(IterableDataset):
    """Up to `end`, or endless. Each worker gives all of them."""

    def __init__(self, end=None):
        self.end = end

    def __iter__(self):
        return map(item, itertools.islice(itertools.count(), self.end))


class Sharded(Numbers):
    def __iter__(self):
        return itertools.islice(super().__iter__(), shard()[0], None, shard()[1])


class Shuffled(Numbers):
    def __iter__(self):
        return iter(random.sample(list(super().__iter__()), self.end))


class GlobalDraws(IterableDataset):
    def __iter__(self):
        while True:
            yield item(random.random() + np.random.rand() + torch.rand(()) + shard()[0])


class OwnGenerator(IterableDataset):
    def __init__(self):
        self.random = np.random.default_rng(0)

    def __iter__(self):
        while True:
            yield item(self.random.random())


class OwnShuffle(Numbers):
    def __init__(self, end):
        super().__init__(end)
        self.random = random.Random(0)

    def __iter__(self):
        return iter(self.random.sample(list(super().__iter__()), self.end))


class NeverRewinds(IterableDataset):
    def __init__(self, end):
        self.left = list(range(end))

    def __iter__(self):
        while self.left:
            yield item(self.left.pop())


class Stateful(IterableDataset):
    made = 0

    def __init__(self, end=10**9):
        self.end, self.read = end, 0

    def __iter__(self):
        while (number := shard()[0] + shard()[1] * self.read) < self.end:
            self.read += 1
            Stateful.made += 1
            yield item(number)

    def state_dict(self):
        return {"read": self.read}

    def load_state_dict(self, state):
        self.read = state["read"]


class Lagging(Stateful):
    """Its state is one item behind."""

    def state_dict(self):
        return {"read": self.read - 1}


def hugging_face(shuffled=False):
    datasets = pytest.importorskip("datasets")
    rows = datasets.Dataset.from_dict({"x": list(range(40))}).to_iterable_dataset(num_shards=4)
    return rows.shuffle(seed=0, buffer_size=8) if shuffled else rows


class Probe(nn.Module):
    def __init__(self, seen):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 4), nn.Dropout(0.2), nn.Linear(4, 1))
        self.seen = seen

    def forward(self, numbers):
        self.seen += numbers[:, 0].tolist()
        return {"size": self.layers(numbers.cos())[:, 0]}


def host(train, training=None, seen=None, **changes):
    fields = {"val": [item(1), item(2)], "test": [item(3)], "batch_size": 4, **changes}
    made = Problem(
        model=lambda: Probe([] if seen is None else seen), tasks={"size": SIZE}, train=train, **fields
    )
    return TorchHost(lambda: made, {}, training or {})


def epochs_seen(train, training=None, **changes):
    seen, epochs = [], []
    trainer = host(train, training, seen, **changes).trainer(toy_run(), "cpu")
    for epoch in range(2):
        seen.clear()
        trainer.train_epoch(epoch)
        epochs.append(list(seen))
    return epochs


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "workers"), [(Numbers, 0), (Sharded, 3), (Numbers, 2), (Shuffled, 2)])
def test_an_epoch_and_an_evaluation_see_each_item_once(kind, workers):
    seen = []
    made = host(kind(23), seen=seen, val=kind(23), loader_workers=workers)
    notes = [note for note in made.describe().notes if "one loader worker and not" in note]
    assert any("Problem.train" in note for note in notes) == (workers == 2)
    trainer = made.trainer(toy_run(), "cpu")
    for call in (
        lambda: trainer.train_epoch(0),
        lambda: trainer.train_epoch(1),
        lambda: trainer.evaluate("val"),
    ):
        seen.clear()
        call()
        assert sorted(seen) == list(range(23))


def test_an_endless_stream_goes_on_from_epoch_to_epoch():
    seen = epochs_seen(Numbers(), {"steps_per_epoch": 2, "accumulate": 2})
    assert seen == [list(range(16)), list(range(16, 32))]


@pytest.mark.parametrize("kind", [Shuffled, OwnShuffle])
def test_each_pass_draws_anew(kind):
    first, second = epochs_seen(kind(12))
    assert first != second


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stream", "workers"),
    [
        (Numbers(), 0),
        (Shuffled(18), 0),
        (GlobalDraws(), 0),
        (GlobalDraws(), 2),
        (OwnGenerator(), 0),
        (OwnShuffle(10), 0),
        (NeverRewinds(8), 0),
        (Stateful(18), 0),
        (Stateful(30), 3),
        (Sharded(13), 2),
        (Lagging(), 0),
    ],
)
def test_a_stream_resumes_exactly(stream, workers, tmp_path):
    made = host(stream, {"steps_per_epoch": 1 + workers // 3}, loader_workers=workers)
    assert_resumes_exactly(lambda: made, toy_run(epochs=5 if workers else 7), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("shuffled", "workers"), [(False, 0), (False, 2), (True, 0)])
def test_a_hugging_face_stream_resumes_exactly(shuffled, workers, tmp_path):
    def collate(rows):
        return torch.utils.data.default_collate([item(row["x"]) for row in rows])

    stream = hugging_face(shuffled)
    held_out = {"val": [{"x": 1}], "test": [{"x": 2}] if workers else hugging_face().take(6)}
    made = host(stream, {"steps_per_epoch": 3}, collate=collate, loader_workers=workers, **held_out)
    assert any("skips ahead" in note for note in made.describe().notes) == shuffled
    assert_resumes_exactly(lambda: made, toy_run(epochs=5), tmp_path)


@pytest.mark.parametrize(("kind", "items_made"), [(Stateful, 20), (Lagging, 40)])
def test_a_sound_state_dict_spares_the_skipping(kind, items_made, tmp_path):
    made = host(kind(), {"steps_per_epoch": 5})
    first, second = (made.trainer(toy_run(), "cpu") for _ in range(2))
    first.train_epoch(0)
    first.save(tmp_path)
    second.load(tmp_path)
    Stateful.made = 0
    second.train_epoch(1)
    assert Stateful.made == items_made


def test_a_paused_run_refuses_another_number_of_workers(tmp_path):
    host(Sharded(20)).trainer(toy_run(), "cpu").save(tmp_path)
    with pytest.raises(InputError, match=r"Undo the change to Problem\.loader_workers"):
        host(Sharded(20), loader_workers=2).trainer(toy_run(), "cpu").load(tmp_path)


class Claiming(Numbers):
    def __len__(self):
        return 8


class Once(IterableDataset):
    def __init__(self):
        self.items = (item(number) for number in range(3))

    def __iter__(self):
        return self.items


@pytest.mark.parametrize(
    ("splits", "message"),
    [
        ({"train": Numbers()}, r"Problem.train has no __len__ .* Set problem.steps_per_epoch"),
        ({"val": Numbers()}, r"Problem.val has no __len__ .* take a fixed part"),
        ({"test": Claiming()}, "Problem.test goes on far beyond its length of 8"),
        ({"train": Numbers(0)}, "Problem.train is empty"),
        ({"train": Once()}, "empty the second time"),
        ({"train": (item(number) for number in range(3))}, "is a generator, which can be read only once"),
    ],
)
def test_a_stream_that_cannot_work_is_refused_before_training(splits, message, monkeypatch):
    monkeypatch.setattr(streams, "COUNTING_SECONDS", 0.2)
    with pytest.raises(InputError, match=message):
        host(**{"train": [item(1)]} | splits, training={"most_batches": 2}).describe()


def test_a_stated_length_makes_an_epoch_of_an_endless_stream():
    assert epochs_seen(Claiming()) == [list(range(8)), list(range(8, 16))]


class Batches(IterableDataset):
    def __iter__(self):
        for start in range(0, 15, 3):
            yield torch.utils.data.default_collate([item(start + offset) for offset in range(3)])


def test_a_stream_of_whole_batches_loses_none():
    seen, held_out = [], {"val": Batches(), "test": Batches()}
    made = host(Batches(), seen=seen, batch_size=1, collate=lambda items: items[0], **held_out)
    trainer = made.trainer(toy_run(), "cpu")
    seen.clear()
    trainer.train_epoch(0)
    trainer.evaluate("val")
    assert seen == 2 * list(range(15))
