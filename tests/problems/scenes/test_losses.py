import pytest
import torch
from torch.nn.functional import cosine_similarity, cross_entropy, l1_loss, normalize

from mtl_search.problems.scenes.losses import depth_loss, normal_loss, segmentation_loss


def test_losses_are_means_over_the_valid_pixels_of_the_whole_batch():
    torch.manual_seed(0)
    valid = torch.rand(2, 1, 6, 6) < torch.tensor([0.2, 0.9]).view(2, 1, 1, 1)
    output = torch.randn(2, 3, 6, 6)
    labels = torch.where(valid[:, 0], torch.randint(3, (2, 6, 6)), -1)
    depth = (1 + torch.rand(2, 1, 6, 6)) * valid
    normals = normalize(torch.randn(2, 3, 6, 6)) * valid
    torch.testing.assert_close(
        segmentation_loss(output, labels), cross_entropy(output, labels, ignore_index=-1)
    )
    torch.testing.assert_close(depth_loss(output[:, :1], depth), l1_loss(output[:, :1][valid], depth[valid]))
    torch.testing.assert_close(
        normal_loss(output, normals), 1 - cosine_similarity(output, normals)[valid[:, 0]].mean()
    )


@pytest.mark.parametrize(
    ("loss", "channels", "target"),
    [
        (segmentation_loss, 3, torch.full((1, 4, 4), -1)),
        (depth_loss, 1, torch.zeros(1, 1, 4, 4)),
        (normal_loss, 3, torch.zeros(1, 3, 4, 4)),
    ],
)
def test_a_batch_with_no_valid_pixel_has_no_loss_and_no_gradient(loss, channels, target):
    output = torch.randn(1, channels, 4, 4, requires_grad=True)
    value = loss(output, target)
    value.backward()
    assert value == 0
    assert (output.grad == 0).all()
