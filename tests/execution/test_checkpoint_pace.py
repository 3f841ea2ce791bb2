"""How much of a run goes into saving, by a clock that only the trainer moves."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from mtl_search.execution.worker import pace
from mtl_search.execution.worker.segment import train_segment
from mtl_search.store.checkpoints import Checkpoint
from tests.support.bowl import Bowl
from tests.support.segments import segment

EPOCH_SECONDS = 20.0


class Clock:
    def __init__(self, save_seconds):
        self.save_seconds, self.training, self.saving = save_seconds, 0.0, 0.0
        self.saved = []

    def monotonic(self):
        return self.training + self.saving


class Timed(Bowl):
    def __init__(self, run, clock):
        super().__init__(run, "cpu")
        self.clock = clock

    def train_epoch(self, epoch):
        self.clock.training += EPOCH_SECONDS
        return super().train_epoch(epoch)

    def save(self, folder):
        self.write(folder, self.epochs_done)

    def write(self, folder, epochs_done):
        self.clock.saving += self.clock.save_seconds
        self.clock.saved.append(epochs_done)
        (folder / "state.json").write_text(json.dumps({"epochs_done": epochs_done}))


class WithSnapshots(Timed):
    def save_later(self):
        epochs_done = self.epochs_done
        return lambda folder: self.write(folder, epochs_done)


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", id)

    def run(save_seconds, trainer=Timed, cost=None, checkpoint_seconds=None, epochs=400, **fields):
        clock = Clock(save_seconds)
        monkeypatch.setattr(pace, "time", clock)
        host = SimpleNamespace(trainer=lambda run, _: trainer(run, clock))
        work = segment(tmp_path, epochs=epochs, checkpoint_seconds=checkpoint_seconds, **fields)
        clock.ended = train_segment(
            work, host, worker="", device="cpu", report=id, should_pause=bool, cost=cost
        )
        clock.folder = Path(work.folder)
        return clock

    return run


@pytest.mark.parametrize("save_seconds", [1.0, 2.7, 10.0, 60.0])
def test_checkpoints_take_two_percent_whatever_their_size(train, save_seconds):
    clock = train(save_seconds)
    assert 0.014 < clock.saving / clock.training <= 0.02


def test_cheap_checkpoints_come_after_thirty_seconds(train):
    assert train(0.01, epochs=9).saved == [2, 4, 6, 8]


def test_a_worker_knows_the_cost_in_its_next_run(train):
    cost = pace.SavingCost()
    assert train(10.0, cost=cost, epochs=20).saved == [2]
    assert train(10.0, cost=cost, epochs=30, seed=1).saved == [25]


def test_explicit_seconds_are_kept_whatever_they_cost(train):
    assert train(60.0, checkpoint_seconds=30, epochs=9).saved == [2, 4, 6, 8]


def test_best_epochs_that_are_kept_in_memory_stay_within_the_share(train):
    in_memory, on_disk = train(2.7, WithSnapshots, final=True), train(2.7, final=True, seed=1)
    assert in_memory.saving / in_memory.training <= 0.02 + 2.7 / in_memory.training
    for clock in (in_memory, on_disk):
        best = Checkpoint(clock.folder).read().best
        assert clock.ended.tested.epoch == 299
        assert json.loads((clock.folder / best / "state.json").read_text()) == {"epochs_done": 300}


def test_a_pause_writes_the_best_epoch_that_was_only_in_memory(train):
    train(60.0, WithSnapshots, pace.SavingCost(60.0), final=True, epochs=16, until=14)
    clock = train(60.0, WithSnapshots, final=True, epochs=16)
    assert clock.ended.tested.epoch == 11
    assert clock.ended.tested.metrics["a"]["error"] == pytest.approx(1.8, abs=1e-4)


def test_a_run_still_gets_checkpoints_after_its_best_epochs_have_used_up_the_share(train):
    assert any(300 < epochs < 400 for epochs in train(2.7, final=True).saved)
