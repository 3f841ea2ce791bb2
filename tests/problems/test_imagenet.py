from urllib.error import URLError

import pytest
import torch
from torchvision.models import WeightsEnum, resnet50

from mtl_search.core.errors import InputError
from mtl_search.problems.imagenet import backbone_weights
from mtl_search.problems.scenes import build_nyuv2
from tests.support.image_data import make_scenes


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    def fail(self, **options):
        raise URLError("no route")

    monkeypatch.setattr(WeightsEnum, "get_state_dict", fail)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))


@pytest.fixture(scope="module")
def published():
    """A state dict like torchvision's file, with no batch counters. Each tensor holds one value."""
    with torch.device("meta"):
        shapes = {key: value.shape for key, value in resnet50().state_dict().items() if "tracked" not in key}
    return {
        key: torch.tensor(float(index)).expand(shape) for index, (key, shape) in enumerate(shapes.items())
    }


def test_networks_start_from_torchvisions_first_version(tmp_path, monkeypatch, published):
    asked = []
    monkeypatch.setattr(WeightsEnum, "get_state_dict", lambda self, **_: asked.append(self.name) or published)
    problem = build_nyuv2(root=make_scenes(tmp_path), model="resnet50")
    assert asked == ["IMAGENET1K_V1"]
    state = problem.model(tasks=["depth"]).backbone.state_dict()
    assert all(torch.equal(state[key], value) for key, value in published.items() if "fc." not in key)


def test_weights_that_cannot_be_had_stop_the_problem_from_being_built(tmp_path):
    with pytest.raises(InputError, match=r"resnet101 cannot be had.*no route.*problem\.backbone_weights"):
        build_nyuv2(root=make_scenes(tmp_path), model="resnet101")


def test_a_file_may_be_a_training_checkpoint(tmp_path, published):
    torch.save(
        {"state_dict": {f"module.{key}": value for key, value in published.items()}}, tmp_path / "w.pt"
    )
    weights = backbone_weights("resnet50", str(tmp_path / "w.pt"))
    assert torch.equal(weights["layer4.2.conv3.weight"], published["layer4.2.conv3.weight"])


def test_a_wrong_truncated_or_missing_file_is_named(tmp_path, published):
    path = tmp_path / "w.pt"
    with pytest.raises(InputError, match=r"w\.pt: cannot be read"):
        backbone_weights("resnet50", str(path))
    torch.save(published, path)
    with pytest.raises(InputError, match=r"w\.pt: these are not the weights of torchvision's resnet101"):
        backbone_weights("resnet101", str(path))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"w\.pt: cannot be read"):
        backbone_weights("resnet50", str(path))
