"""A network with two heads, on scikit-learn's diabetes data (Efron et al. 2004)."""

from functools import cache

import torch
from sklearn.datasets import load_diabetes
from torch import nn
from torch.nn.functional import l1_loss, mse_loss

TASKS = ("glucose", "progression")


@cache  # a worker then loads the data once, and not for each run
def load_splits():
    table = torch.column_stack([*map(torch.tensor, load_diabetes(return_X_y=True))]).float()
    return ((table - table[:282].mean(0)) / table[:282].std(0)).split([282, 80, 80])


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(9, 32), nn.ReLU(), nn.Dropout(0.1))
        self.heads = nn.ModuleDict({task: nn.Linear(32, 1) for task in TASKS})

    def forward(self, rows, loss=mse_loss):
        hidden, targets = self.trunk(rows[:, :9]), rows[:, 9:].split(1, dim=1)
        return {task: loss(self.heads[task](hidden), y) for task, y in zip(TASKS, targets, strict=True)}


@torch.no_grad()
def evaluate(model, rows):
    return {task: {"mae": error.item()} for task, error in model.eval()(rows, l1_loss).items()}
