"""The trainer of the search beside it. Neither may change: they stand for what a released version wrote."""

import math
from pathlib import Path


class Loop:
    def __init__(self, run, device):
        self.run = run
        self.epochs = 0

    def train_epoch(self, epoch):
        self.epochs += 1
        with Path("epochs.log").open("a") as log:
            log.write(f"{self.run.key} {epoch}\n")
        return {"a": 1 / self.epochs, "b": 2 / self.epochs}

    def evaluate(self, split):
        run = self.run
        error = 1 + abs(math.log10(run.lr) + 3) + abs((run.temperature or 10) - 11) / 10 + run.weight_decay
        error += abs(self.epochs - 3) / 10 + run.seed / 100 + (split == "test")
        return {"a": {"error": error}, "b": {"score": 1 / error}}

    def save(self, folder):
        (folder / "epochs").write_text(str(self.epochs))

    def load(self, folder):
        self.epochs = int((folder / "epochs").read_text())
