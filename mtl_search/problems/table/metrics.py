"""Metrics over the rows of a split that have a target, defined as in scikit-learn."""

import math
import sys
from statistics import fmean

import torch
from torch import Tensor

from mtl_search.problems.table.losses import squared_error
from mtl_search.tabular.targets import NO_CLASS

_LEAST_PROBABILITY = sys.float_info.epsilon


def rmse(prediction: Tensor, target: Tensor, *, scale: float) -> float:
    """In the target's own units, for standardised values."""
    return scale * float(squared_error(prediction.cpu(), target.cpu().double()).sqrt())


def mae(prediction: Tensor, target: Tensor, *, scale: float) -> float:
    errors = prediction[:, 0].cpu().double() - target.cpu()
    return scale * float(errors[~target.cpu().isnan()].abs().mean())


def accuracy(logits: Tensor, target: Tensor) -> float:
    return int((logits.argmax(dim=1) == target).sum()) / int((target != NO_CLASS).sum())


def balanced_accuracy(logits: Tensor, target: Tensor) -> float:
    """The mean recall of the classes in the split."""
    hits, actual, _ = _tally(logits, target)
    return float((hits / actual)[actual > 0].mean())


def f1(logits: Tensor, target: Tensor, *, positive: int | None) -> float:
    """Of the `positive` class, or else the mean over the classes that occur or are predicted."""
    hits, actual, predicted = _tally(logits, target)
    scores = 2 * hits / (actual + predicted)
    return float(scores.nanmean() if positive is None else scores[positive])


def auc(logits: Tensor, target: Tensor) -> float:
    """The area under the ROC curve of each class in the split against the rest, averaged."""
    logits, target = _labelled(logits, target)
    # A margin still tells rows apart where their probabilities have rounded to 1.
    scores = logits - logits.flip(1) if logits.shape[1] == 2 else logits.log_softmax(dim=1)
    return fmean(
        _area(scores[:, label], target == label) if label < scores.shape[1] else 0.5
        for label in torch.unique(target).tolist()
    )


def log_loss(logits: Tensor, target: Tensor) -> float:
    logits, target = _labelled(logits, target)
    losses = -logits.log_softmax(dim=1).gather(1, target[:, None])
    return float(losses.clamp(_LEAST_PROBABILITY, -math.log(_LEAST_PROBABILITY)).mean())


def _labelled(logits: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    rows = target.cpu() != NO_CLASS
    return logits.cpu().double()[rows], target.cpu()[rows]


def _tally(logits: Tensor, target: Tensor) -> tuple[Tensor, ...]:
    """For each class: its right predictions, its rows, and its predictions."""
    logits, target = _labelled(logits, target)
    predicted = logits.argmax(dim=1)
    classes = max(logits.shape[1], int(target.max()) + 1)
    counted = (target[predicted == target], target, predicted)
    return tuple(torch.bincount(labels, minlength=classes).double() for labels in counted)


def _area(scores: Tensor, is_positive: Tensor) -> float:
    """The share of pairs in which the positive row scores higher. A tie counts half."""
    positives, negatives = scores[is_positive], scores[~is_positive].sort().values
    halves = sum(int(torch.searchsorted(negatives, positives, right=right).sum()) for right in (False, True))
    return halves / (2 * len(positives) * len(negatives))
