"""Parameter counts are those of the published implementations, worked out from their layer shapes."""

import pytest
import torch
from torch.nn.functional import cross_entropy, dropout2d, max_pool2d, relu
from torchvision.models import resnet50
from torchvision.models.segmentation.deeplabv3 import DeepLabHead

from mtl_search.core.celeba import ATTRIBUTES
from mtl_search.models.deeplab import DeepLab, dilated_resnet
from mtl_search.models.lenet import LeNet
from mtl_search.models.mtan import Mtan
from mtl_search.models.resnet18 import AttributeResNet
from mtl_search.models.segnet import SegNet

NYUV2 = {"segmentation": 13, "depth": 1, "normal": 3}
CITYSCAPES = {"segmentation": 7, "depth": 1}
SEGNET_TRUNK = 24_943_296


def parameters(module):
    return sum(each.numel() for each in module.parameters())


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda: SegNet({"segmentation": 13}, split=True), 24_981_069),
        (lambda: SegNet(NYUV2, split=True), 25_055_185),
        (lambda: SegNet(CITYSCAPES, split=True), 25_017_672),
        (lambda: SegNet(NYUV2), SEGNET_TRUNK + 17 * (64 * 3 * 3 + 1)),
        (lambda: Mtan(NYUV2), 44_229_073),
        (lambda: Mtan(CITYSCAPES), 41_206_984),
        (lambda: Mtan(dict.fromkeys("abcde", 1)), SEGNET_TRUNK + 10_220_160 + 5 * (2_984_576 + 36_928 + 65)),
        (lambda: DeepLab(dilated_resnet("resnet50"), NYUV2), 71_888_721),
        (lambda: DeepLab(dilated_resnet("resnet101"), NYUV2), 90_880_849),
        (lambda: DeepLab(dilated_resnet("resnet50"), CITYSCAPES, plus=True), 56_006_920),
        (lambda: DeepLab(dilated_resnet("resnet101"), CITYSCAPES, plus=True), 74_999_048),
        (lambda: AttributeResNet(ATTRIBUTES), 11_332_752),
        (lambda: LeNet({"left": 10, "right": 10}), 27_450),
    ],
)
def test_parameter_count(make, count):
    with torch.device("meta"):
        assert parameters(make()) == count


ONE, TWO = {"a": 2}, {"a": 2, "b": 3}
NETWORKS = {
    "segnet": (lambda: SegNet(TWO), (2, 3, 33, 38)),
    "segnet-split": (lambda: SegNet(ONE, split=True), (2, 3, 32, 32)),
    "mtan": (lambda: Mtan(TWO), (2, 3, 33, 38)),
    "resnet50": (lambda: DeepLab(dilated_resnet("resnet50"), ONE), (2, 3, 16, 20)),
    "resnet101-plus": (lambda: DeepLab(dilated_resnet("resnet101"), ONE, plus=True), (2, 3, 16, 20)),
    "resnet18": (lambda: AttributeResNet(["a", "b"]), (4, 3, 16, 16)),
    "lenet": (lambda: LeNet(TWO), (64, 1, 28, 28)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_every_parameter_learns_and_a_step_lowers_the_loss_as_its_gradient_predicts(name):
    # Batch norm over a few pixels makes the deep ones so rough that only a minute step, in float64, is predictable.
    make, shape = NETWORKS[name]
    torch.manual_seed(0)
    network, images, fall = make().double(), torch.rand(shape).double(), 1e-10
    dense = name not in ("resnet18", "lenet")
    labels = torch.zeros((shape[0], *shape[2:]) if dense else shape[:1], dtype=torch.long)

    def loss():
        torch.manual_seed(1)  # The same dropout each time.
        return sum(cross_entropy(output, labels) for output in network(images).values())

    first = loss()
    first.backward()
    assert all(each.grad is not None for each in network.parameters())
    with torch.no_grad():
        rate = fall / sum(each.grad.norm().item() ** 2 for each in network.parameters())
        for each in network.parameters():
            each.sub_(each.grad, alpha=rate)
        assert (first - loss()).item() / fall == pytest.approx(1, abs=0.5)


@pytest.mark.slow
def test_deeplab_equals_torchvisions_parts_at_stride_8():
    torch.manual_seed(0)
    theirs = resnet50(replace_stride_with_dilation=[False, True, True]).eval()
    head = DeepLabHead(2048, 2).eval()
    ours = DeepLab(dilated_resnet("resnet50"), ONE).eval()
    ours.backbone.load_state_dict(theirs.state_dict(), strict=False)
    ours.heads["a"].load_state_dict(
        dict(zip(ours.heads["a"].state_dict(), head.state_dict().values(), strict=True))
    )
    images = torch.rand(1, 3, 16, 24)
    with torch.no_grad():
        features = torch.nn.Sequential(*list(theirs.children())[:-2])(images)
        assert features.shape[2:] == (2, 3)
        expected = torch.nn.functional.interpolate(head(features), (16, 24), mode="bilinear")
        torch.testing.assert_close(ours(images)["a"], expected)
        # torchvision's head raises on a training batch of one.
        assert ours.train()(images)["a"].isfinite().all()


def test_lenet_equals_the_usual_order_of_dropout_pooling_and_relu():
    trunk, images = LeNet(ONE).trunk, torch.randn(8, 1, 28, 28)
    first, second, linear = (layer for layer in trunk if hasattr(layer, "weight"))
    torch.manual_seed(0)
    features = relu(max_pool2d(dropout2d(second(relu(max_pool2d(first(images), 2)))), 2))
    torch.manual_seed(0)
    torch.testing.assert_close(trunk(images), relu(linear(features.flatten(1))))
