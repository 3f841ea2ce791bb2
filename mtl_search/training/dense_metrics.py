"""Per-pixel metrics, pooled over a split in fixed memory. Targets are as in `dense_losses`.

A metric is NaN only if a prediction is not finite, or the whole split has no valid pixel.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mtl_search.training.dense_losses import IGNORE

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
        cells = (labels * self.classes + logits.argmax(1))[labels != IGNORE]
        self.counts += cells.bincount(minlength=self.classes**2).cpu()

    def compute(self) -> dict[str, float]:
        confusion = self.counts.view(self.classes, self.classes).double()
        right = confusion.diagonal()
        union = confusion.sum(0) + confusion.sum(1) - right
        return {
            "miou": float((right / union)[union > 0].mean()),
            "pixel_acc": float(right.sum() / confusion.sum()),
        }


class DepthMeter:
    """`abs_err`, the mean of |prediction - depth|, and `rel_err`, the mean of that over depth."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.sums = torch.zeros(2, dtype=torch.float64)
        self.pixels = 0

    def update(self, prediction: Tensor, depth: Tensor) -> None:
        valid = depth != 0
        truth = depth[valid].double()
        errors = (prediction[valid].double() - truth).abs()
        self.sums += torch.stack([errors.sum(), (errors / truth).sum()]).cpu()
        self.pixels += len(truth)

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
        cosines = (normalize(prediction.double(), dim=1) * normalize(normals.double(), dim=1)).sum(1)
        angles = cosines[(normals != 0).any(1)].clamp(-1, 1).acos().rad2deg()
        self.total += angles.sum().cpu()
        bins = (angles.nan_to_num(0) * _BINS_PER_DEGREE).long()
        self.histogram += bins.bincount(minlength=len(self.histogram)).cpu()

    def compute(self) -> dict[str, float]:
        below = self.histogram.cumsum(0)
        pixels = int(below[-1])
        if pixels == 0 or self.total.isnan():
            return dict.fromkeys(("angle_mean", "angle_median", *_THRESHOLDS), float("nan"))
        middle_bins = torch.searchsorted(below, torch.tensor([(pixels + 1) // 2, pixels // 2 + 1]))
        shares = {
            name: int(below[round(angle * _BINS_PER_DEGREE) - 1]) / pixels
            for name, angle in _THRESHOLDS.items()
        }
        return {
            "angle_mean": float(self.total) / pixels,
            "angle_median": (float(middle_bins.double().mean()) + 0.5) / _BINS_PER_DEGREE,
            **shares,
        }
