"""Methods that the search knows only by their grids, and tasks that are not scored."""

import math
import re
from pathlib import Path

import pytest

import mtl_search
from mtl_search.analysis.results import build_results
from mtl_search.search.cost import epochs_by_role
from mtl_search.search.strategy import strategy_of
from tests.support.bowl import distance
from tests.support.searches import bowl_study
from tests.support.simulation import simulate

ONES = {"a": {"error": 1}, "b": {"error": 1}}
MINE = {"name": "mine", "grid": {"alpha": [1, 2, 3, 4], "mode": ["x", "y"]}}


def error_after(warm_up):
    def error(run, epoch):
        own = abs(run.params.get("alpha", 3) - 3) + (run.params.get("mode") == "x") + run.params.get("mu", 0)
        return 1 + distance(run) + 10 / (epoch + 1) + own / 50 * (epoch >= warm_up) + run.seed / 100

    return error


def search(method, warm_up=0, **search):
    study = bowl_study(methods=[method], epochs=16, baseline=ONES, search=search)
    return simulate(study, error_after(warm_up))


def pruned_at(state):
    return {record.epochs for record in state.records.values() if state.status(record) == "pruned"}


def test_a_grid_is_searched_with_the_learning_rate_and_cut_as_temperatures_are():
    state = search(MINE)
    found = build_results(state)
    assert found["methods"]["mine"]["best"] == {"lr": 1e-4, "weight_decay": 1e-4, "alpha": 3, "mode": "y"}
    assert found["epochs"] == {"baseline": 0, "search": 3 * (8 * 4 + 2 * 12) + 16, "final": 2 * 16}
    assert epochs_by_role(strategy_of(state.study).cost(state.scoring.directions)) == found["epochs"]
    assert pruned_at(search(MINE, prune={"methods": []})) == set()


@pytest.mark.parametrize("strategy", ["paper", "fast"])
@pytest.mark.parametrize("options", [{"warm_up": 6}, {}], ids=["declared", "undeclared"])
def test_no_cut_is_made_between_runs_that_are_still_identical(strategy, options):
    state = search(MINE | {"options": options}, warm_up=6, strategy=strategy, weight_decay=0)
    assert state.methods["mine"].winner.params == {"alpha": 3, "mode": "y"}


def test_stch_is_cut_after_its_warm_up_and_its_plan_counts_that():
    state = search("stch")
    assert pruned_at(state) == {5 + math.ceil(11 / 4)}
    assert (
        epochs_by_role(strategy_of(state.study).cost(state.scoring.directions))
        == build_results(state)["epochs"]
    )


def test_a_grid_beside_a_ladders_name_is_its_temperatures():
    state = search({"name": "uw-so", "grid": {"temperature": [2, 20]}})
    assert {record.run.temperature for record in state.records.values()} == {2, 20}


def test_a_task_with_no_metric_is_weighted_but_has_no_baseline_and_no_part_in_delta_m():
    study = bowl_study(methods=["scalarization"], search={"scalarization": {"step": 0.25}})
    study["problem"]["metrics"]["b"] = {}
    found = build_results(simulate(study, error_after(0)))
    assert list(found["baseline"]["best"]) == list(found["baseline"]["test"]) == ["a"]
    method = found["methods"]["scalarization"]
    assert list(method["best"]["weights"]) == ["a", "b"]
    ratio = method["val_metrics"]["a"]["error"] / found["baseline"]["val"]["a"]["error"]
    assert method["val_delta_m"] == pytest.approx(100 * (ratio - 1))


@pytest.mark.parametrize("rest", [{}, {"b": "train"}])
def test_some_references_may_be_given_and_the_rest_are_trained(rest):
    state = simulate(bowl_study(baseline={"a": {"error": 7}, **rest}), error_after(0))
    assert {record.run.task for record in state.records.values()} == {None, "b"}
    baseline = build_results(state)["baseline"]
    assert (baseline["source"], baseline["test"]["a"], list(baseline["test"])) == (
        "mixed",
        {"error": 7},
        ["a", "b"],
    )


def test_few_files_know_the_papers_two_methods_by_name():
    sources = Path(mtl_search.__file__).parent.rglob("*.py")
    assert len([file for file in sources if re.search('"(uw-so|scalarization)"', file.read_text())]) <= 6
