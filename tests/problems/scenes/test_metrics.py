import math

import numpy as np
import pytest
import torch
from torchmetrics.functional.classification import multiclass_accuracy, multiclass_jaccard_index

from mtl_search.problems.scenes import build_nyuv2
from mtl_search.problems.scenes.metrics import DepthMeter, NormalMeter, SegmentationMeter
from tests.support.image_data import make_scenes, whole
from tests.support.shared import shared_path


def pooled(meter, predictions, targets, batch_size=2):
    meter.reset()
    for batch in zip(predictions.split(batch_size), targets.split(batch_size), strict=True):
        meter.update(*batch)
    return meter.compute()


@pytest.fixture(scope="module", params=["made", "real"])
def scenes(request, tmp_path_factory):
    """Five samples' targets as the product reads them, and as NumPy reads the same files."""
    made = request.param == "made"
    root = make_scenes(tmp_path_factory.mktemp("scenes")) if made else shared_path("data/nyuv2")
    problem = build_nyuv2(root=root, val_fraction=0)
    stored = {
        name: np.stack([np.load(root / "train" / name / f"{number}.npy") for number in range(5)])
        for name in ("label", "depth", "normal")
    }
    torch.manual_seed(0)
    return whole(problem.train, problem.tasks)[1], stored


def test_segmentation_equals_torchmetrics(scenes):
    labels, stored = scenes[0]["segmentation"], torch.from_numpy(scenes[1]["label"]).long()
    guess = torch.where(torch.rand(labels.shape) < 0.7, labels, labels.roll(1, 0)).clamp(min=0)
    logits = torch.nn.functional.one_hot(guess, 13).movedim(3, 1).float()
    expected = {
        "miou": multiclass_jaccard_index(guess, stored, 13, ignore_index=-1).item(),
        "pixel_acc": multiclass_accuracy(guess, stored, 13, average="micro", ignore_index=-1).item(),
    }
    for batch_size in (2, 5):
        assert pooled(SegmentationMeter(13), logits, labels, batch_size) == pytest.approx(expected, rel=1e-6)


def test_depth_equals_numpy(scenes):
    depth, stored = scenes[0]["depth"], scenes[1]["depth"].astype(float)
    prediction = 5 * torch.rand(depth.shape)
    errors = np.abs(prediction.movedim(1, 3).numpy() - stored)[stored > 0]
    expected = {"abs_err": errors.mean(), "rel_err": (errors / stored[stored > 0]).mean()}
    for batch_size in (2, 5):
        assert pooled(DepthMeter(), prediction, depth, batch_size) == pytest.approx(expected, rel=1e-12)


def test_normals_equal_numpy_on_the_files_full_precision(scenes):
    normals, stored = scenes[0]["normal"], scenes[1]["normal"]
    prediction = 3 * normals + torch.randn(normals.shape)
    valid = stored.sum(3) != 0
    ours, truth = prediction.movedim(1, 3).numpy()[valid], stored[valid]
    angles = np.degrees(np.arctan2(np.linalg.norm(np.cross(ours, truth), axis=1), (ours * truth).sum(1)))
    values = pooled(NormalMeter(), prediction, normals)
    assert values == pytest.approx(pooled(NormalMeter(), prediction, normals, 5), rel=1e-12)
    # The cache rounds each normal by up to 0.02 degrees, which averages out as pixels are added.
    tolerance = 0.002 if len(angles) > 100_000 else 0.02
    assert values["angle_mean"] == pytest.approx(angles.mean(), abs=0.001)
    assert values["angle_median"] == pytest.approx(np.median(angles), abs=tolerance)
    for name, threshold in {"within_11": 11.25, "within_22": 22.5, "within_30": 30}.items():
        assert values[name] == pytest.approx((angles < threshold).mean(), abs=tolerance / 20)


@pytest.mark.parametrize(("degrees", "median"), [([0, 11, 12, 180], 11.5), ([90, 1, 25], 25)])
def test_the_median_of_an_even_and_an_odd_count(degrees, median):
    angles = torch.tensor(degrees).deg2rad()
    prediction = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)[..., None, None]
    normals = torch.tensor([1.0, 0, 0]).view(1, 3, 1, 1).expand_as(prediction)
    assert pooled(NormalMeter(), prediction, normals)["angle_median"] == pytest.approx(median, abs=0.00051)


def test_an_absent_class_counts_only_if_it_is_predicted():
    labels = torch.tensor([[[0, 0, 1, 1, -1]]])
    logits = torch.nn.functional.one_hot(torch.tensor([[[0, 0, 1, 2, 3]]]), 5).movedim(3, 1).float()
    assert pooled(SegmentationMeter(5), logits, labels) == {"miou": (1 + 0.5 + 0) / 3, "pixel_acc": 0.75}


@pytest.mark.parametrize(
    ("meter", "channels", "target", "unknown"),
    [
        (SegmentationMeter(3), 3, torch.ones(1, 4, 4).long(), -1),
        (DepthMeter(), 1, torch.ones(1, 1, 4, 4), 0),
        (NormalMeter(), 3, torch.ones(1, 3, 4, 4) / 3**0.5, 0),
    ],
)
def test_a_batch_with_no_valid_pixel_changes_nothing(meter, channels, target, unknown):
    prediction = torch.randn(2, channels, 4, 4)
    alone = pooled(meter, prediction[:1], target)
    assert pooled(meter, prediction, torch.cat([target, torch.full_like(target, unknown)]), 1) == alone


def test_a_broken_normal_prediction_never_looks_good():
    normals = torch.ones(1, 3, 2, 2) / 3**0.5
    assert all(map(math.isnan, pooled(NormalMeter(), normals * math.inf, normals).values()))
    assert pooled(NormalMeter(), normals * 0, normals)["angle_mean"] == pytest.approx(90)
