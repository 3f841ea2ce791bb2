"""The multi-task attention network of Liu, Johns and Davison (2019), on SegNet."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, max_pool2d

from mtl_search.models.segnet import Stage, Trunk, conv_unit, two_layer_head

# The input and output widths of each stage's gate and of its 3 x 3 unit.
_ENCODER_GATES = ((64, 64), (256, 128), (512, 256), (1024, 512), (1024, 512))
_ENCODER_UNITS = ((64, 128), (128, 256), (256, 512), (512, 512), (512, 512))
_DECODER_GATES = ((1024, 512), (768, 256), (384, 128), (192, 64), (128, 64))
_DECODER_UNITS = ((512, 512), (512, 256), (256, 128), (128, 64), (64, 64))


class Mtan(nn.Module):
    """SegNet's trunk, from which each task in `outputs` (task -> channels) picks features through its gates.

    The 3 x 3 units between the gates are shared by all tasks, their batch norm included.
    """

    def __init__(self, outputs: Mapping[str, int]) -> None:
        super().__init__()
        self.trunk = Trunk()
        self.encoder_units = nn.ModuleList(conv_unit(*widths) for widths in _ENCODER_UNITS)
        self.decoder_units = nn.ModuleList(conv_unit(*widths) for widths in _DECODER_UNITS)
        self.encoder_gates = nn.ModuleDict({task: _gates(_ENCODER_GATES) for task in outputs})
        self.decoder_gates = nn.ModuleDict({task: _gates(_DECODER_GATES) for task in outputs})
        self.heads = nn.ModuleDict({task: two_layer_head(channels) for task, channels in outputs.items()})

    def forward(self, images: Tensor) -> dict[str, Tensor]:
        encoded, decoded = self.trunk(images)
        return {task: head(self._attend(task, encoded, decoded)) for task, head in self.heads.items()}

    def _attend(self, task: str, encoded: Sequence[Stage], decoded: Sequence[Stage]) -> Tensor:
        features = None
        gates = self.encoder_gates[task].children()
        for gate, unit, stage in zip(gates, self.encoder_units, encoded, strict=True):
            seen = stage.early if features is None else torch.cat([stage.early, features], 1)
            features = max_pool2d(unit(gate(seen) * stage.last), 2)
        assert features is not None
        gates = self.decoder_gates[task].children()
        for gate, unit, stage in zip(gates, self.decoder_units, decoded, strict=True):
            enlarged = interpolate(features, stage.early.shape[2:], mode="bilinear", align_corners=True)
            features = gate(torch.cat([stage.early, unit(enlarged)], 1)) * stage.last
        return features


def _gates(widths: Sequence[tuple[int, int]]) -> nn.ModuleList:
    return nn.ModuleList(
        nn.Sequential(
            nn.Conv2d(inputs, outputs, 1),
            nn.BatchNorm2d(outputs),
            nn.ReLU(inplace=True),
            nn.Conv2d(outputs, outputs, 1),
            nn.BatchNorm2d(outputs),
            nn.Sigmoid(),
        )
        for inputs, outputs in widths
    )
