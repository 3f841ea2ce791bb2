"""Gives each target its loss and its metric, and scores the model that looks at no feature."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mtl_search.core.table_metrics import TABLE_METRICS
from mtl_search.problems.table import metrics
from mtl_search.problems.table.losses import balanced_cross_entropy, cross_entropy, squared_error
from mtl_search.tabular.dataset import TableData
from mtl_search.tabular.splitting import SPLITS, TEST, TRAIN, VAL
from mtl_search.tabular.targets import Classification, Regression, class_counts
from mtl_search.training.problem import Task


def make_task(data: TableData, task: str) -> Task:
    name = data.options.metric(task)
    loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy
    if isinstance(data.targets[task], Regression):
        loss = squared_error
    elif name == "balanced_accuracy":
        loss = partial(balanced_cross_entropy, log_shares=log_shares(data, task).float())
    metric = {name: make_metric(data, task)}
    is_minimised = TABLE_METRICS[name].direction == "min"
    return Task(loss, minimize=metric) if is_minimised else Task(loss, maximize=metric)


def make_metric(data: TableData, task: str) -> Callable[[Tensor, Tensor], float]:
    name, target = data.options.metric(task), data.targets[task]
    function: Callable[..., float] = getattr(metrics, name)
    if isinstance(target, Regression):
        return partial(function, scale=target.scale)
    return partial(function, positive=target.positive) if name == "f1" else function


def log_shares(data: TableData, task: str) -> Tensor:
    """The logarithm of each class's share of the training rows."""
    target = data.targets[task]
    assert isinstance(target, Classification)
    counts = class_counts(target, data.encoded(task, TRAIN))
    return torch.from_numpy(counts / counts.sum()).log()


def constant_scores(data: TableData) -> dict[str, dict[str, dict[str, float]]]:
    """`{split: {task: {metric: value}}}` on "val" and "test", of the constant that is best in training."""

    def score(task: str, split: int) -> dict[str, float]:
        truth = torch.from_numpy(data.encoded(task, split))
        outputs = _best_output(data, task).expand(len(truth), -1)
        return {data.options.metric(task): make_metric(data, task)(outputs, truth)}

    return {SPLITS[split]: {task: score(task, split) for task in data.targets} for split in (VAL, TEST)}


def _best_output(data: TableData, task: str) -> Tensor:
    target, metric = data.targets[task], data.options.metric(task)
    if isinstance(target, Regression):
        # The mean of a standardised target is 0.
        return torch.tensor([float(np.nanmedian(data.encoded(task, TRAIN))) if metric == "mae" else 0.0])
    if metric == "f1" and target.positive is not None:
        return torch.eye(2)[target.positive]
    return log_shares(data, task)
