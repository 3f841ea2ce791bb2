"""The LeNet of Sener and Koltun (2018) for MultiMNIST, and Gama and Grassi's variant of it."""

from collections.abc import Mapping

from torch import Tensor, nn


class _LeNet(nn.Module):
    """A trunk for 1 x 28 x 28 images, and a two-layer head for each task in `heads` (task -> width, outputs)."""

    def __init__(
        self, after_second: list[nn.Module], heads: Mapping[str, tuple[int, int]], dropout: float
    ) -> None:
        super().__init__()
        # ReLU commutes with max pooling, and after it touches a quarter of the values.
        self.trunk = nn.Sequential(
            nn.Conv2d(1, 10, 5),
            nn.MaxPool2d(2),
            nn.ReLU(inplace=True),
            nn.Conv2d(10, 20, 5),
            *after_second,
            nn.Flatten(),
            nn.Linear(320, 50),
            nn.ReLU(inplace=True),
        )
        self.heads = nn.ModuleDict({task: _head(*sizes, dropout) for task, sizes in heads.items()})

    def forward(self, images: Tensor) -> dict[str, Tensor]:
        features = self.trunk(images)
        return {task: head(features) for task, head in self.heads.items()}


class LeNet(_LeNet):
    """`outputs` has each task's classes. Half of the channels are dropped, which also commutes with pooling."""

    def __init__(self, outputs: Mapping[str, int]) -> None:
        layers = [nn.MaxPool2d(2), nn.ReLU(inplace=True), nn.Dropout2d(0.5)]
        super().__init__(layers, {task: (50, classes) for task, classes in outputs.items()}, 0.5)


class MixedLeNet(_LeNet):
    """Single values are dropped, before the pooling, and at the same rate as in the heads."""

    def __init__(self, heads: Mapping[str, tuple[int, int]], dropout: float) -> None:
        super().__init__([nn.Dropout(dropout), nn.MaxPool2d(2), nn.ReLU(inplace=True)], heads, dropout)


def _head(width: int, outputs: int, dropout: float) -> nn.Module:
    return nn.Sequential(
        nn.Linear(50, width), nn.ReLU(inplace=True), nn.Dropout(dropout), nn.Linear(width, outputs)
    )
