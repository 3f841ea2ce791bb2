"""Every bundled image study, cut to one epoch on a few small samples."""

import json
import math
import re
import shutil

import pytest
from torch import nn

from mtl_search import api
from mtl_search.core.celeba import ATTRIBUTES
from mtl_search.report import wording
from mtl_search.spec.bundled import bundled_studies
from tests.support.image_data import make_celeba, make_mnist, make_scenes
from tests.support.in_process import InProcess
from tests.support.searches import cli, faults_found
from tests.support.shared import shared_path

SHORT = ["epochs=1", "average_last=1", "final_seeds=1", "baseline_seeds=0"]
BORROWING = [name for name in bundled_studies() if re.search("resnet(50|101)|scaled", name)]
# Building a large network takes seconds, so each kind of head is trained in only one of these studies.
WITH_THEIR_NETWORK = ("nyuv2-resnet50-scaled", "cityscapes-resnet50")


class OneLayer(nn.ModuleDict):
    def __init__(self, outputs):
        super().__init__({task: nn.Conv2d(3, channels, 1) for task, channels in outputs.items()})

    def forward(self, images):
        return {task: layer(images) for task, layer in self.items()}


@pytest.fixture
def shrink_network(monkeypatch):
    return lambda: monkeypatch.setattr("mtl_search.problems.scenes._network", lambda *_, **__: OneLayer)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a bundled study in a folder that has data where the studies look for it."""
    folder = tmp_path_factory.mktemp("studies")
    for kind in ("nyuv2", "cityscapes"):
        make_scenes(folder / "data" / kind, kind, train=3)
    make_celeba(folder / "data" / "celeba")
    make_mnist(folder / "data" / "mnist")

    def run(name, *overrides):
        results = api.run(name, devices="cpu", workers=1, overrides=[*SHORT, *overrides], quiet=True)
        assert (results["finished"], results["failed"], results["diverged"]) == (True, [], [])
        assert all(math.isfinite(each["test_delta_m"]["mean"]) for each in results["methods"].values())
        # One step on made-up data is shorter than DWA's warm-up, scores at chance, and shows no setting's effect.
        assert faults_found(results) <= {
            "endless-warm-up",
            "deciding-metric",
            "wrecked-task",
            "identical-runs",
            "chosen-on-test",
        }
        shutil.rmtree(folder / "runs" / name / "weights", ignore_errors=True)  # Hundreds of megabytes.
        return results

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr("mtl_search.running.LocalExecutor", InProcess)
        yield run


@pytest.fixture(scope="module")
def segnet(run):
    given = ["search.strategy=given", "methods=[scalarization]"]
    return {kind: run(f"{kind}-segnet", *given) for kind in ("nyuv2", "cityscapes")}


@pytest.mark.slow
def test_segnet_studies_run_the_papers_winners_with_no_search(segnet):
    assert segnet["nyuv2"]["epochs"] == {"baseline": 3, "search": 0, "final": 1}
    assert segnet["cityscapes"]["methods"]["scalarization"]["best"] == {
        "lr": 1e-4,
        "weight_decay": 1e-5,
        "weights": {"segmentation": 0.02, "depth": 0.98},
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", BORROWING)
def test_resnet_and_scaled_studies_take_the_segnet_baseline(run, segnet, shrink_network, name):
    if name not in WITH_THEIR_NETWORK:
        shrink_network()
    kind = name.split("-")[0]
    overrides = ["search.strategy=given", "methods=[uw]", "problem.pretrained=false"]
    results = run(name, *overrides, f"baseline.from=runs/{kind}-segnet")
    assert results["baseline"]["test"] == segnet[kind]["baseline"]["test"]
    assert results["epochs"] == {"baseline": 0, "search": 0, "final": 1}


def test_the_fixed_protocol_says_when_it_chooses_on_test_data(run, shrink_network):
    shrink_network()
    results = run(
        "cityscapes-mtan", "methods=[uw-so]", "search.temperature={grid: [5, 20], refine_step: null}"
    )
    assert results["methods"]["uw-so"]["chosen_on_test"]


@pytest.mark.slow
def test_the_fixed_protocol_has_nothing_to_choose_for_equal_weights(run, segnet):
    results = run("nyuv2-mtan", "methods=[ew]", f"baseline={json.dumps(segnet['nyuv2']['baseline']['test'])}")
    assert not results["methods"]["ew"]["chosen_on_test"]
    assert results["methods"]["ew"]["best"] == {"lr": 1e-4, "weight_decay": 0}


@pytest.mark.slow
def test_celeba_scores_forty_errors(run):
    baseline = json.dumps({name: {"error": 40} for name in ATTRIBUTES})
    overrides = ["search.strategy=given", "methods=[uw-so]", "problem.size=16", f"baseline={baseline}"]
    (seed,) = run("celeba-resnet18", *overrides)["methods"]["uw-so"]["seeds"]
    errors = [seed["test"][name]["error"] for name in ATTRIBUTES]
    assert seed["test_delta_m"] == pytest.approx(sum(100 * (error - 40) / 40 for error in errors) / 40)


@pytest.mark.slow
def test_multimnist_runs_all_nine_methods(run):
    sizes = [f"problem.{split}_size=32" for split in ("train", "val", "test")]
    assert len(run("multimnist", *sizes, "search.lr=[1e-3]")["methods"]) == 9


def test_gama_and_grassis_rows_run_at_their_settings_and_only_the_class_baseline_has_dropout(run):
    results = run("gama-grassi")
    assert results["epochs"] == {"baseline": 2, "search": 0, "final": 8}
    assert "Val Δm is the final seeds' mean" in wording.legend(results)
    assert results["methods"]["famo"]["best"] == {
        "lr": 2.5e-3,
        "weight_decay": 0,
        "gamma": 1e-4,
        "dropout": 0,
    }
    assert {task: best["dropout"] for task, best in results["baseline"]["best"].items()} == {
        "class": 0.5,
        "image": 0,
    }


@pytest.mark.slow
def test_a_search_with_segnet_on_real_samples_from_the_command_line(tmp_path):
    overrides = [
        *SHORT,
        f"problem.root={shared_path('data/nyuv2')}",
        "problem.size=[32, 32]",
        "methods=[uw-so]",
        "search={lr: [1e-3], weight_decay: 1e-5, temperature: {grid: [1, 5], refine_step: null}}",
        "baseline={segmentation: {miou: 0.361, pixel_acc: 0.625}, depth: {abs_err: 0.601, rel_err: 0.252}, "
        "normal: {angle_mean: 24.8, angle_median: 18.3, within_11: 0.312, within_22: 0.585, within_30: 0.701}}",
    ]
    flags = [word for override in overrides for word in ("--set", override)]
    done = cli("run", "nyuv2-segnet", "--out", tmp_path / "run", "--devices", "cpu", "--workers", 1, *flags)
    assert "4 training, 1 validation, 2 test images" in done.stderr
    results = api.results(tmp_path / "run")
    assert results["epochs"] == {"baseline": 0, "search": 2, "final": 1}
    assert results["methods"]["uw-so"]["test_delta_m"]["mean"] > 0  # One epoch cannot beat the paper.
