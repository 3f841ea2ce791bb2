"""From the top half of a handwritten digit: its class, and its bottom half."""

import torch
from network import Net
from sklearn.datasets import load_digits
from torch.nn.functional import cross_entropy, l1_loss, mse_loss
from torch.utils.data import StackDataset, random_split
from torchmetrics.classification import MulticlassAccuracy

from mtl_search.training import Problem, Task


def build(dropout=0.0):
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    top, bottom = (pixels.float() / 16).chunk(2, dim=1)
    data = StackDataset(top, StackDataset(digit=labels, bottom=bottom))  # (inputs, {task: target})
    train, val, test = random_split(data, [0.6, 0.2, 0.2])
    return Problem(
        model=lambda: Net(dropout),
        tasks={
            "digit": Task(cross_entropy, maximize={"accuracy": MulticlassAccuracy(10, average="micro")}),
            "bottom": Task(mse_loss, minimize={"abs_err": l1_loss}),
        },
        train=train,
        val=val,
        test=test,
    )
