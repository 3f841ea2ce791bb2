"""What a model scores that looks at no feature."""

import numpy as np
import torch
from torch import Tensor

from mtl_search.problems.table.tasks import log_shares, make_metric
from mtl_search.tabular.dataset import TableData
from mtl_search.tabular.splitting import SPLITS, TEST, TRAIN, VAL
from mtl_search.tabular.targets import Regression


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
