"""A recommender that learns clicks and purchases from an endless stream of impressions."""

import itertools

import numpy as np
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import IterableDataset, get_worker_info
from torchmetrics.classification import BinaryAUROC

from mtl_search.training import Problem, Task

USERS, ITEMS = 100, 50
TASTES = np.random.default_rng(0).normal(size=(USERS + ITEMS, 3))


class Impressions(IterableDataset):
    """Stands in for a log that is read as it is written. Each loader worker reads a partition of its own."""

    def __init__(self, seed):
        self.seed = seed

    def __iter__(self):
        worker = get_worker_info()
        random = np.random.default_rng([self.seed, 0 if worker is None else worker.id])
        while True:
            users, items = random.integers(USERS, size=1000), random.integers(ITEMS, size=1000)
            liking = (TASTES[users] * TASTES[USERS + items]).sum(1)
            clicks = liking + random.logistic(size=1000) > 0.5
            purchases = clicks & (liking + random.logistic(size=1000) > 2)
            for user, item, click, purchase in np.column_stack([users, items, clicks, purchases]).tolist():
                yield (
                    {"user": user, "item": item},
                    {"click": np.float32(click), "purchase": np.float32(purchase)},
                )


class Recommender(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        self.users = nn.Embedding(USERS, width, sparse=True)
        self.items = nn.Embedding(ITEMS, width, sparse=True)
        for table in (self.users, self.items):
            nn.init.normal_(table.weight, std=0.1)
        self.towers = nn.ModuleDict({task: nn.Linear(width, 1) for task in ("click", "purchase")})

    def forward(self, impression):
        match = self.users(impression["user"]) * self.items(impression["item"])
        return {task: tower(match).squeeze(1) for task, tower in self.towers.items()}


def build(held_out=2000):
    task = Task(binary_cross_entropy_with_logits, maximize={"auc": BinaryAUROC()})
    return Problem(
        model=Recommender,
        tasks={"click": task, "purchase": task},
        train=Impressions(seed=1),
        val=list(itertools.islice(Impressions(seed=2), held_out)),
        test=list(itertools.islice(Impressions(seed=3), held_out)),
        batch_size=128,
        loader_workers=2,
    )
