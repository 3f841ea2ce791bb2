"""The LeNet of Sener and Koltun (2018) for MultiMNIST."""

from collections.abc import Mapping

from torch import Tensor, nn


class LeNet(nn.Module):
    """A trunk for 1 x 28 x 28 images and a two-layer head for each task in `outputs` (task -> classes)."""

    def __init__(self, outputs: Mapping[str, int]) -> None:
        super().__init__()
        # ReLU and channel dropout commute with max pooling, and after it they touch a quarter of the values.
        self.trunk = nn.Sequential(
            nn.Conv2d(1, 10, 5),
            nn.MaxPool2d(2),
            nn.ReLU(inplace=True),
            nn.Conv2d(10, 20, 5),
            nn.MaxPool2d(2),
            nn.ReLU(inplace=True),
            nn.Dropout2d(0.5),
            nn.Flatten(),
            nn.Linear(320, 50),
            nn.ReLU(inplace=True),
        )
        self.heads = nn.ModuleDict({task: _head(classes) for task, classes in outputs.items()})

    def forward(self, images: Tensor) -> dict[str, Tensor]:
        features = self.trunk(images)
        return {task: head(features) for task, head in self.heads.items()}


def _head(classes: int) -> nn.Module:
    return nn.Sequential(nn.Linear(50, 50), nn.ReLU(inplace=True), nn.Dropout(0.5), nn.Linear(50, classes))
