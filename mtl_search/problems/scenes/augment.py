"""The random zoom and mirroring of Liu et al. (2019), for a whole batch of scenes on its device."""

from typing import NamedTuple

import torch
from torch import Tensor

from mtl_search.training.batches import Batch
from mtl_search.weighting.transfer import sent

SCALES = (1.0, 1.2, 1.5)


class Windows(NamedTuple):
    """For each sample: its scale's index in `SCALES`, its window's corner, and whether it is mirrored."""

    scale: Tensor
    top: Tensor
    left: Tensor
    mirrored: Tensor


def zoom_and_mirror(batch: Batch) -> Batch:
    """Augment images and those of the targets "segmentation", "depth" and "normal" that the batch has."""
    count, _, height, width = batch[0].shape
    return apply_windows(batch, draw_windows(count, height, width))


def draw_windows(count: int, height: int, width: int) -> Windows:
    scale = torch.randint(len(SCALES), (count,))
    top, left = (
        (torch.rand(count, dtype=torch.float64) * (side - _extent(side, scale) + 1)).long()
        for side in (height, width)
    )
    return Windows(scale, top, left, torch.rand(count) < 0.5)


def apply_windows(batch: Batch, windows: Windows) -> Batch:
    images, targets = batch
    height, width = images.shape[2:]
    rows = _Axis(2, height, windows.scale, windows.top, torch.zeros_like(windows.mirrored), images.device)
    columns = _Axis(3, width, windows.scale, windows.left, windows.mirrored, images.device)
    changed = dict(targets)
    if "segmentation" in targets:
        changed["segmentation"] = columns.nearest(rows.nearest(targets["segmentation"][:, None]))[:, 0]
    if "depth" in targets:
        scales = sent(torch.tensor(SCALES)[windows.scale].view(-1, 1, 1, 1), images.device)
        changed["depth"] = columns.nearest(rows.nearest(targets["depth"])) / scales
    if "normal" in targets:
        signs = torch.ones(len(images), 3, 1, 1)
        signs[windows.mirrored, 0] = -1
        normals = columns.linear(rows.linear(targets["normal"]))
        changed["normal"] = normals * sent(signs, images.device)
    return columns.linear(rows.linear(images)), changed


def _extent(side: int, scale: Tensor) -> Tensor:
    return torch.tensor([int(side / each) for each in SCALES])[scale]


class _Axis:
    """Stretches each sample's window to the full side, as `interpolate` does with aligned corners.

    Positions are worked out in integers. With `grid_sample`, rounding would leak a trace of each normal into
    its unknown neighbours, which would then count as known.
    """

    def __init__(
        self, dim: int, side: int, scale: Tensor, start: Tensor, mirrored: Tensor, device: torch.device
    ) -> None:
        self.dim = dim
        extent, start, steps = _extent(side, scale)[:, None], start[:, None], torch.arange(side)
        steps = torch.where(mirrored[:, None], side - 1 - steps, steps)
        before, remainder = steps * (extent - 1) // (side - 1), steps * (extent - 1) % (side - 1)
        shape = (-1, 1, side, 1) if dim == 2 else (-1, 1, 1, side)
        offsets = (steps * extent // side, before, before + (remainder > 0))
        self.closest, self.before, self.after = (sent((start + each).view(shape), device) for each in offsets)
        self.fraction = sent((remainder / (side - 1)).view(shape), device)

    def nearest(self, maps: Tensor) -> Tensor:
        return self._take(maps, self.closest)

    def linear(self, maps: Tensor) -> Tensor:
        return self._take(maps, self.before).lerp(self._take(maps, self.after), self.fraction)

    def _take(self, maps: Tensor, positions: Tensor) -> Tensor:
        return maps.gather(self.dim, positions.expand_as(maps))
