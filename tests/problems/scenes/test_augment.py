import pytest
import torch
from torch.nn.functional import interpolate

from mtl_search.problems.scenes.augment import SCALES, Windows, apply_windows, draw_windows, zoom_and_mirror


def random_batch(count, height, width):
    torch.manual_seed(0)
    valid = torch.rand(count, 1, height, width) > 0.5
    return torch.rand(count, 3, height, width), {
        "segmentation": torch.randint(-1, 13, (count, height, width)),
        "depth": torch.rand(count, 1, height, width) * valid,
        "normal": torch.randn(count, 3, height, width) * valid,
    }


def one_by_one(name, maps, scale, top, left, mirrored):
    """The published recipe for one map of one sample, through torch's own resizing."""
    size = maps.shape[-2:]
    window = maps[..., top : top + int(size[0] / scale), left : left + int(size[1] / scale)]
    if name in ("image", "normal"):
        result = interpolate(window[None], size, mode="bilinear", align_corners=True)[0]
    else:
        result = interpolate(window.reshape(1, 1, *window.shape[-2:]).float(), size).view(maps.shape)
    result = result / scale if name == "depth" else result
    result = result.flip(-1) if mirrored else result
    if mirrored and name == "normal":
        result[0] *= -1
    return result.to(maps.dtype)


@pytest.mark.parametrize("size", [(288, 384), (128, 256)])
def test_a_batch_equals_the_recipe_applied_to_each_sample(size):
    images, targets = batch = random_batch(4, *size)
    choices = [(0, 0, 0, True), (1, 3, 40, False), (2, 20, 0, True), (2, size[0] // 3, size[1] // 3, False)]
    new_images, new_targets = apply_windows(batch, Windows(*map(torch.tensor, zip(*choices, strict=True))))
    for name, maps in {"image": images, **targets}.items():
        for index, (scale, *place) in enumerate(choices):
            actual = {"image": new_images, **new_targets}[name][index]
            expected = one_by_one(name, maps[index], SCALES[scale], *place)
            torch.testing.assert_close(actual, expected, atol=3e-4, rtol=0)


def test_a_sample_at_scale_one_is_untouched_so_unknown_normals_stay_unknown():
    batch = random_batch(1, 33, 47)
    images, targets = apply_windows(batch, Windows(*map(torch.tensor, ([0], [0], [0], [False]))))
    torch.testing.assert_close((images, targets), batch, atol=0, rtol=0)


def test_draws_are_uniform_over_scales_mirroring_and_every_corner_that_fits():
    torch.manual_seed(0)
    windows = draw_windows(6000, 36, 48)
    assert windows.scale.bincount().tolist() == pytest.approx([2000] * 3, abs=150)
    assert windows.mirrored.sum().item() == pytest.approx(3000, abs=150)
    for scale, (tops, lefts) in enumerate([(1, 1), (7, 9), (13, 17)]):
        assert windows.top[windows.scale == scale].unique().tolist() == list(range(tops))
        assert windows.left[windows.scale == scale].unique().tolist() == list(range(lefts))


def test_a_single_task_run_sees_the_same_images():
    images, targets = random_batch(4, 32, 32)
    torch.manual_seed(1)
    every = zoom_and_mirror((images, targets))
    torch.manual_seed(1)
    single = zoom_and_mirror((images, {"depth": targets["depth"]}))
    torch.testing.assert_close(single, (every[0], {"depth": every[1]["depth"]}))
    assert not torch.equal(single[0], images)
