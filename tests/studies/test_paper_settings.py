"""The bundled studies against the paper."""

import re

import pytest

from mtl_search.search.axes.ladder import refined_temperatures
from mtl_search.search.axes.simplex import refined_weights, weight_grid
from mtl_search.spec.bundled import bundled_studies
from mtl_search.spec.loading import load_study
from mtl_search.spec.methods import method_name
from mtl_search.spec.task_checks import check_tasks
from tests.support.shared import shared_path

NETWORKS = ("segnet", "resnet50", "resnet101", "mtan")
# In the order of the paper's tables.
TABLES = [*(f"{kind}-{net}" for kind in ("cityscapes", "nyuv2") for net in NETWORKS), "celeba-resnet18"]


def study(name, *overrides):
    return load_study(name, overrides).study


@pytest.mark.parametrize("name", bundled_studies())
def test_a_study_is_valid_and_named_after_its_file(name):
    loaded = load_study(name)
    check_tasks(loaded, loaded.study.problem.directions())
    assert loaded.study.name == name


@pytest.mark.parametrize("name", TABLES)
def test_the_search_can_reach_each_of_the_papers_winners(name):
    search, tasks = study(name).search, list(study(name).problem.directions())
    assert all(each.lr in search.lr for each in search.given.values())
    assert all(each.weight_decay in search.weight_decay.grid for each in search.given.values())
    grid, step = search.temperature.grid, search.temperature.refine_step
    assert any(search.given["uw-so"].temperature in refined_temperatures(grid, each, step) for each in grid)
    if "scalarization" in search.given:
        reachable = list(weight_grid(tasks, search.scalarization.step))
        if fine := search.scalarization.refine_step:
            reachable += [each for centre in reachable for each in refined_weights(centre, 0.1, fine)]
        assert search.given["scalarization"].weights in reachable


def test_given_settings_are_those_that_the_paper_prints():
    paper = shared_path("reference/paper.tex").read_text()
    values = dict(zip("abcdefghij", [0, 1e-6, 5e-6, 1e-5, 5e-5, 1e-4, 5e-4, 1e-3, 5e-3, 1e-2], strict=True))
    rows = re.findall(r"[&{]\s*([A-Z][\w-]+)\}?\s*&\s*([a-j])\s*&\s*([a-j])\s*&", paper)
    printed = [(method, values[lr], values[decay]) for method, lr, decay in rows if method != "STL"]
    assert len(printed) == 70
    given = [study(name).search.given for name in TABLES]
    for index, (method, lr, decay) in enumerate(printed):
        settings = given[index // 8][method_name(method.replace("Scalar", "scalarization"))]
        assert (settings.lr, settings.weight_decay) == (lr, decay), (TABLES[index // 8], method)
    assert [each["uw-so"].temperature for each in given] == [20, 28, 48, 22, 3, 2, 3, 2, 100]


@pytest.mark.parametrize(
    "name", [name for name in bundled_studies() if name.startswith(("nyuv2", "cityscapes"))]
)
def test_every_baseline_is_segnet(name):
    problem = study(name).problem
    assert (problem.baseline_model or problem.model) == "segnet"
