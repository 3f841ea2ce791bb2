import pytest
import torch

from mtl_search.core.errors import InputError
from mtl_search.problems import multimnist_mixed
from tests.support.image_data import make_mnist, whole


def test_the_last_sixth_validates_and_each_target_belongs_to_its_digit(tmp_path):
    problem = multimnist_mixed.build(root=make_mnist(tmp_path, 120, 30))
    for source, levels in [(problem.train, (1, 101)), (problem.val, (101, 121)), (problem.test, (121, 151))]:
        images, targets = whole(source, ["class", "image"])
        greys, image = (
            ((each * 0.3081 + 0.1307) * 255).round().long() for each in (images, targets["image"])
        )
        left, right = greys[:, 0, 0, 0], greys[:, 0, 25, 25]
        assert left.tolist() == list(range(*levels)) and set(right.tolist()) <= set(left.tolist())
        assert targets["class"].equal(left % 10) and image.equal(right[:, None].expand(-1, 784))
        assert not left.equal(right)


def test_the_network_has_the_published_layers(tmp_path):
    network = multimnist_mixed.build(root=make_mnist(tmp_path), dropout=0.3).model()
    shapes = [tuple(each.shape) for each in network.parameters() if each.ndim > 1]
    assert shapes == [(10, 1, 5, 5), (20, 10, 5, 5), (50, 320), (50, 50), (10, 50), (256, 50), (784, 256)]
    assert [each.p for each in network.modules() if type(each) is torch.nn.Dropout] == [0.3] * 3


def test_the_test_digits_alone_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds only MNIST's test digits"):
        multimnist_mixed.build(root=make_mnist(tmp_path, train=0))
