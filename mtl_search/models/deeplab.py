"""A dilated ResNet with a DeepLab head (Chen et al. 2017) or a DeepLabV3+ head (2018) for each task."""

from collections.abc import Mapping

import torch
from torch import Size, Tensor, nn
from torch.nn.functional import batch_norm, interpolate
from torchvision.models import get_model
from torchvision.models.segmentation.deeplabv3 import ASPP
from torchvision.ops import Conv2dNormActivation

_RATES = (12, 24, 36)


def dilated_resnet(name: str) -> nn.Module:
    """torchvision's "resnet50" or "resnet101" at stride 8, with its parameter names and no classifier."""
    backbone: nn.Module = get_model(name, replace_stride_with_dilation=[False, True, True])
    del backbone.avgpool, backbone.fc
    return backbone


class DeepLab(nn.Module):
    """`backbone` with a head for each task in `outputs` (task -> channels). `plus` chooses DeepLabV3+."""

    def __init__(self, backbone: nn.Module, outputs: Mapping[str, int], *, plus: bool = False) -> None:
        super().__init__()
        self.backbone = backbone
        self.heads = nn.ModuleDict({task: _Head(channels, plus) for task, channels in outputs.items()})

    def forward(self, images: Tensor) -> dict[str, Tensor]:
        features = fine = images
        for name, layer in self.backbone.named_children():
            features = layer(features)
            if name == "layer1":
                fine = features
        return {task: _resize(head(features, fine), images.shape) for task, head in self.heads.items()}


class _Head(nn.Module):
    def __init__(self, channels: int, plus: bool) -> None:
        super().__init__()
        self.aspp = ASPP(2048, _RATES)
        self.aspp.convs[-1][2] = _PooledBatchNorm(256)
        self.aspp.project[-1] = nn.Dropout(0.1 if plus else 0.5)
        self.detail = Conv2dNormActivation(256, 48, 1) if plus else None
        self.output = nn.Sequential(
            Conv2dNormActivation(256 + 48 if plus else 256, 256, 3), nn.Conv2d(256, channels, 1)
        )

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        features = self.aspp(coarse)
        if self.detail is not None:
            features = torch.cat([self.detail(fine), _resize(features, fine.shape)], 1)
        output: Tensor = self.output(features)
        return output


class _PooledBatchNorm(nn.BatchNorm2d):
    """After global pooling a batch of one has no variance, so it is normalised by the running statistics."""

    def forward(self, input: Tensor) -> Tensor:
        if len(input) > 1:
            return super().forward(input)
        return batch_norm(input, self.running_mean, self.running_var, self.weight, self.bias, eps=self.eps)


def _resize(features: Tensor, like: Size) -> Tensor:
    return interpolate(features, like[2:], mode="bilinear", align_corners=False)
