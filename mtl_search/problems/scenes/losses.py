"""Per-pixel losses: means over the valid pixels of the whole batch, and 0 where it has none.

Labels are batch x height x width, with -1 for a pixel to ignore. Depth and normals have a channel axis
after the batch, and are 0 where they are unknown.
"""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize

IGNORE = -1


def segmentation_loss(logits: Tensor, labels: Tensor) -> Tensor:
    losses = cross_entropy(logits.float(), labels, ignore_index=IGNORE, reduction="none")
    return _mean_where(labels != IGNORE, losses)


def depth_loss(prediction: Tensor, depth: Tensor) -> Tensor:
    return _mean_where(depth != 0, (prediction.float() - depth).abs())


def normal_loss(prediction: Tensor, normals: Tensor) -> Tensor:
    cosines = (normalize(prediction.float(), dim=1) * normals).sum(1)
    return _mean_where((normals != 0).any(1), 1 - cosines)


def _mean_where(valid: Tensor, losses: Tensor) -> Tensor:
    # Indexing by the mask would make the CPU wait for the GPU in every step.
    return torch.where(valid, losses, 0).sum() / valid.sum().clamp(min=1)
