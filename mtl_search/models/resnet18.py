"""The ResNet-18 that Sener and Koltun (2018) use on CelebA."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn.functional import avg_pool2d
from torchvision.models.resnet import BasicBlock, conv1x1


class AttributeResNet(nn.Module):
    """A ResNet-18 with a 3 x 3 stem and no max pooling, and a linear head of two logits for each task.

    An image's side is a multiple of 16. The last map is averaged to 2 x 2, which gives 2,048 features.
    """

    def __init__(self, tasks: Sequence[str]) -> None:
        super().__init__()
        self.tasks = tuple(tasks)
        layers = [nn.Conv2d(3, 64, 3, padding=1, bias=False), nn.BatchNorm2d(64), nn.ReLU(inplace=True)]
        layers += [BasicBlock(64, 64), BasicBlock(64, 64)]
        for width in (128, 256, 512):
            shortcut = nn.Sequential(conv1x1(width // 2, width, stride=2), nn.BatchNorm2d(width))
            layers += [BasicBlock(width // 2, width, stride=2, downsample=shortcut), BasicBlock(width, width)]
        self.trunk = nn.Sequential(*layers)
        self.features = nn.Flatten()
        # One matrix product serves all heads: rows 2k and 2k + 1 belong to task k.
        self.heads = nn.Linear(2048, 2 * len(self.tasks))

    def forward(self, images: Tensor) -> dict[str, Tensor]:
        features = self.trunk(images)
        pooled = self.features(avg_pool2d(features, features.shape[-1] // 2))
        return dict(zip(self.tasks, self.heads(pooled).split(2, dim=1), strict=True))
