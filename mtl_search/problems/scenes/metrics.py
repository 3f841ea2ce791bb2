"""Per-pixel metrics, pooled over a split in fixed memory. Targets are as in `losses`.

A metric is NaN only if a prediction is not finite, or the whole split has no valid pixel.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mtl_search.problems.scenes.losses import IGNORE
from mtl_search.weighting.transfer import sent, with_float64

_THRESHOLDS = {"within_11": 11.25, "within_22": 22.5, "within_30": 30.0}
_BINS_PER_DEGREE = 1000


class SegmentationMeter:
    """`miou` and `pixel_acc`. The mean leaves out a class that is neither present nor predicted."""

    def __init__(self, classes: int) -> None:
        self.classes = classes
        self.reset()

    def reset(self) -> None:
        self.counts = torch.zeros(self.classes**2, dtype=torch.int64)

    def update(self, logits: Tensor, labels: Tensor) -> None:
        cells = with_float64(labels * self.classes + logits.argmax(1))
        self.counts = _counted(self.counts, *_pixels(with_float64(labels != IGNORE), cells))

    def compute(self) -> dict[str, float]:
        confusion = self.counts.cpu().view(self.classes, self.classes).double()
        right = confusion.diagonal()
        union = confusion.sum(0) + confusion.sum(1) - right
        miou, accuracy = (right / union)[union > 0].mean(), right.sum() / confusion.sum()
        return {"miou": float(miou), "pixel_acc": float(accuracy)}


class DepthMeter:
    """`abs_err`, the mean of |prediction - depth|, and `rel_err`, the mean of that over depth."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.sums = torch.zeros(2, dtype=torch.float64)
        self.pixels = torch.zeros((), dtype=torch.int64)

    def update(self, prediction: Tensor, depth: Tensor) -> None:
        prediction, depth = with_float64(prediction), with_float64(depth)
        valid, prediction, depth = _pixels(depth != 0, prediction, depth)
        truth = depth.double()
        errors = (prediction.double() - truth).abs()
        sums = torch.stack([torch.where(valid, each, 0).sum() for each in (errors, errors / truth)])
        self.sums = sent(self.sums, sums.device) + sums
        self.pixels = sent(self.pixels, sums.device) + valid.sum()

    def compute(self) -> dict[str, float]:
        return dict(zip(("abs_err", "rel_err"), (self.sums / self.pixels).tolist(), strict=True))


class NormalMeter:
    """The mean and median angle in degrees, and the shares of pixels below 11.25, 22.5 and 30 degrees.

    The median comes from a histogram and is within 0.0005 degrees of the exact one.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.histogram = torch.zeros(180 * _BINS_PER_DEGREE + 1, dtype=torch.int64)
        self.total = torch.zeros((), dtype=torch.float64)

    def update(self, prediction: Tensor, normals: Tensor) -> None:
        prediction, normals = with_float64(prediction), with_float64(normals)
        cosines = (normalize(prediction.double(), dim=1) * normalize(normals.double(), dim=1)).sum(1)
        valid, cosines = _pixels((normals != 0).any(1), cosines)
        angles = torch.where(valid, cosines.clamp(-1, 1).acos().rad2deg(), 0)
        self.total = sent(self.total, angles.device) + angles.sum()
        self.histogram = _counted(self.histogram, valid, (angles.nan_to_num(0) * _BINS_PER_DEGREE).long())

    def compute(self) -> dict[str, float]:
        below = self.histogram.cpu().cumsum(0)
        pixels = int(below[-1])
        if pixels == 0 or self.total.isnan():
            return dict.fromkeys(("angle_mean", "angle_median", *_THRESHOLDS), float("nan"))
        middle_bins = torch.searchsorted(below, torch.tensor([(pixels + 1) // 2, pixels // 2 + 1]))
        shares = {
            name: int(below[round(angle * _BINS_PER_DEGREE) - 1]) / pixels
            for name, angle in _THRESHOLDS.items()
        }
        median = (float(middle_bins.double().mean()) + 0.5) / _BINS_PER_DEGREE
        return {"angle_mean": float(self.total) / pixels, "angle_median": median, **shares}


def _pixels(valid: Tensor, *maps: Tensor) -> list[Tensor]:
    """The mask and the maps as vectors. Only the CPU drops the other pixels, as that would wait for a GPU."""
    return [each[valid] if valid.is_cpu else each.flatten() for each in (valid, *maps)]


def _counted(counts: Tensor, valid: Tensor, bins: Tensor) -> Tensor:
    """`counts` with the valid pixels added. `bincount` would wait for a GPU."""
    return sent(counts, bins.device).index_add_(0, torch.where(valid, bins, 0), valid.long())
