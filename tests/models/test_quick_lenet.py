"""The kernels that `benchmarks.published` trains with, against PyTorch's own."""

import copy
import shutil

import pytest
import torch

from benchmarks.published.quick_lenet import lanes, quickened
from mtl_search.models.lenet import MixedLeNet

pytestmark = pytest.mark.skipif(
    not (shutil.which("gcc") and torch.backends.mkldnn.is_available()), reason="needs gcc and oneDNN"
)


def outputs_and_gradients(network, images):
    outputs = torch.cat(list(network(images).values()), dim=1)
    return [outputs, *torch.autograd.grad(outputs.sin().sum(), list(network.parameters()))]


@pytest.mark.parametrize("images", [1, 16, 37])
@pytest.mark.parametrize("dropout", [0, 0.3])
def test_outputs_and_gradients_are_those_of_the_built_in_network(images, dropout):
    torch.manual_seed(images)
    built_in = MixedLeNet({"class": (50, 10), "image": (256, 784)}, dropout).to(
        memory_format=torch.channels_last
    )
    quick = quickened(copy.deepcopy(built_in))
    # A blank margin makes ties in the pooling, as MNIST's does.
    batch = torch.nn.functional.pad(torch.randn(images, 1, 14, 14), (7, 7, 7, 7), value=-0.42)

    torch.manual_seed(0)
    kept = torch.rand(-(-images // lanes()), 20, 8, 8, lanes()) >= dropout
    factors = kept.permute(0, 4, 1, 2, 3).flatten(0, 1)[:images] / (1 - dropout)
    built_in.trunk[4].forward = factors.mul
    expected = outputs_and_gradients(built_in, batch)

    torch.manual_seed(0)
    for found, wanted in zip(outputs_and_gradients(quick, batch), expected, strict=True):
        assert (found - wanted).norm() <= 1e-4 * wanted.norm()
