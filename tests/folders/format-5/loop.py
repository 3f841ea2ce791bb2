"""The trainer of the searches beside it. None may change: they stand for what a released version wrote."""

import math
from pathlib import Path


class Loop:
    def __init__(self, run, device, dropout):
        self.run, self.dropout, self.epochs = run, dropout, 0

    def train_epoch(self, epoch):
        self.epochs += 1
        with Path("epochs.log").open("a") as log:
            print(self.run.key, epoch, file=log)
        return {"a": 1 / self.epochs, "b": 2 / self.epochs}

    def evaluate(self, split):
        run = self.run
        misses = [math.log10(run.lr) + 3, run.params.get("power", 1.5) - 1, self.dropout - 0.1, run.weight_decay]
        error = 1 + sum(map(abs, misses)) + 1 / self.epochs + run.seed / 100 + (split == "test")
        return {"a": {"error": error}, "b": {"score": 1 / error}}

    def save(self, folder):
        (folder / "count").write_text(str(self.epochs))

    def load(self, folder):
        self.epochs = int((folder / "count").read_text())
