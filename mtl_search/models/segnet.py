"""SegNet (Badrinarayanan et al. 2017) with a head for each task."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.functional import max_pool2d, max_unpool2d

_ENCODER = ((3, 64, 64), (64, 128, 128), (128, 256, 256, 256), (256, 512, 512, 512), (512, 512, 512, 512))
_DECODER = ((512, 512, 512, 512), (512, 256, 256, 256), (256, 128, 128, 128), (128, 64, 64), (64, 64, 64))


def conv_unit(inputs: int, outputs: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 3, padding=1)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


def two_layer_head(channels: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(64, 64, 3, padding=1), nn.Conv2d(64, channels, 1))


class Stage(NamedTuple):
    """A stage's early map (after an encoder's first unit, or a decoder's unpooling) and its last."""

    early: Tensor
    last: Tensor


class Trunk(nn.Module):
    """Five encoder stages, and five decoder stages that unpool to where the maxima were."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.ModuleList(map(_stage, _ENCODER))
        self.decoder = nn.ModuleList(map(_stage, _DECODER))

    def forward(self, features: Tensor) -> tuple[list[Stage], list[Stage]]:
        encoded, decoded, maxima = [], [], []
        for stage in self.encoder:
            first, *rest = stage.children()
            early = features = first(features)
            for unit in rest:
                features = unit(features)
            encoded.append(Stage(early, features))
            features, where = max_pool2d(features, 2, return_indices=True)
            maxima.append(where)
        for stage, mirror, where in zip(self.decoder, reversed(encoded), reversed(maxima), strict=True):
            early = max_unpool2d(features, where, [2, 2], output_size=list(mirror.last.shape[2:]))
            features = stage(early)
            decoded.append(Stage(early, features))
        return encoded, decoded


def _stage(widths: tuple[int, ...]) -> nn.Module:
    return nn.Sequential(*(conv_unit(*pair) for pair in pairwise(widths)))


class SegNet(nn.Module):
    """SegNet for `outputs` (task -> channels), on images of at least 32 x 32.

    As Kirchdorfer et al. describe it, a head is one convolution and the initialisation is PyTorch's. With
    `split`, it is the "SegNet, split" of Liu et al. (2019): two-layer heads and Xavier-normal weights.
    """

    def __init__(self, outputs: Mapping[str, int], *, split: bool = False) -> None:
        super().__init__()
        self.trunk = Trunk()
        self.heads = nn.ModuleDict()
        for task, channels in outputs.items():
            self.heads[task] = two_layer_head(channels) if split else nn.Conv2d(64, channels, 3, padding=1)
        if split:
            self.apply(_xavier)

    def forward(self, images: Tensor) -> dict[str, Tensor]:
        _, decoded = self.trunk(images)
        return {task: head(decoded[-1].last) for task, head in self.heads.items()}


def _xavier(module: nn.Module) -> None:
    if isinstance(module, nn.Conv2d) and module.bias is not None:
        nn.init.xavier_normal_(module.weight)
        nn.init.zeros_(module.bias)
