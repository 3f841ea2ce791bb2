"""Digits from three sources, in the manner of Office-31: each has its own images, and its own number of them."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import avg_pool2d, cross_entropy
from torch.utils.data import TensorDataset, random_split
from torchmetrics.classification import MulticlassAccuracy

from mtl_search.training import Problem, Task

SOURCES = {
    "scanner": (900, lambda images: images + 0.2 * torch.randn_like(images)),
    "webcam": (550, lambda images: avg_pool2d(images, 3, 1, 1) + 0.1 * torch.randn_like(images)),
    "fax": (347, lambda images: (images > torch.rand_like(images)).float()),
}


class Net(nn.Module):
    def __init__(self, tasks):
        super().__init__()
        self.encoder = nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU())
        self.heads = nn.ModuleDict({task: nn.Linear(64, 10) for task in tasks})

    def forward(self, inputs):
        # All tasks in a joint step, and one in evaluation or in a single-task run.
        return {task: self.heads[task](self.encoder(images)) for task, images in inputs.items()}


def build():
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = pixels.float().view(-1, 1, 8, 8) / 16
    shares = torch.randperm(len(images)).split([size for size, _ in SOURCES.values()])
    train, val, test = {}, {}, {}
    for (task, (_, degrade)), rows in zip(SOURCES.items(), shares, strict=True):
        data = TensorDataset(degrade(images[rows]), labels[rows])  # items are (inputs, target)
        train[task], val[task], test[task] = random_split(data, [0.5, 0.25, 0.25])
    accuracy = MulticlassAccuracy(10, average="micro")
    return Problem(
        model=Net,
        tasks={task: Task(cross_entropy, maximize={"accuracy": accuracy}) for task in SOURCES},
        train=train,
        val=val,
        test=test,
        batch_size=32,
    )
