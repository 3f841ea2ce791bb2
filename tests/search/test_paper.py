import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mtl_search import InputError
from mtl_search.analysis.results import build_results
from mtl_search.core.records import Record
from mtl_search.search.cost import epochs_by_role
from mtl_search.search.strategy import strategy_of
from tests.support.bowl import distance
from tests.support.searches import bowl_study
from tests.support.simulation import noise, simulate

ONES = {"a": {"error": 1}, "b": {"error": 1}}


def bowl(run, epoch):
    return 1 + distance(run, run.options.get("dropout", 0.1)) + 1 / (epoch + 1) + run.seed / 1000


def results(error=bowl, **fields):
    return build_results(simulate(bowl_study(**fields), error))


def test_the_papers_grid_costs_what_arithmetic_says():
    search = {"lr": [1e-3, 5e-4, 1e-4, 5e-5, 1e-5], "temperature": {}, "weight_decay": {}}
    fields = {"epochs": 48, "methods": ["uw-so"], "final_seeds": 5}
    cut, whole = (results(search={**search, "strategy": s}, **fields) for s in ("paper", "exhaustive"))
    assert cut["methods"]["uw-so"]["best"] == {"lr": 1e-4, "weight_decay": 1e-4, "temperature": 17}
    assert cut["methods"] == whole["methods"]
    assert whole["epochs"] == {"baseline": 2 * (5 + 5 + 5) * 48, "search": (50 + 8 + 5) * 48, "final": 5 * 48}
    assert cut["epochs"]["search"] == (50 + 8) * 12 + (5 * 2 + 2) * 36 + 5 * 48


def test_scalarization_is_refined_past_the_grids_edge():
    def error(run, epoch):
        return bowl(run, epoch) + (10 * run.weights["a"] if run.weights else 0)

    found = results(error, methods=["scalarization"], search={"scalarization": {"refine_step": 0.02}})
    assert found["methods"]["scalarization"]["best"]["weights"] == {"a": 0.02, "b": 0.98}
    assert any("weight of a, 0.02, is on the grid's edge" in warning for warning in found["warnings"])


def test_the_cut_ranks_by_the_best_so_far_within_each_learning_rate():
    def error(run, epoch):
        early = {5: [0.5, 3.0], 10: [0.9, 0.9], 15: [0.6, 0.6]}[run.temperature]
        return (early[epoch] if epoch < 2 else 1 / run.temperature) + run.lr * 1e4

    search = {"temperature": {"grid": [5, 10, 15], "refine_step": None}, "weight_decay": 0}
    state = simulate(bowl_study(methods=["uw-so"], baseline=ONES, final_seeds=0, search=search), error)
    pruned = [record.run for record in state.records.values() if state.status(record) == "pruned"]
    assert sorted((run.lr, run.temperature) for run in pruned) == [(1e-5, 10), (1e-4, 10), (1e-3, 10)]


def test_a_run_that_diverges_late_loses_and_stops_there():
    def error(run, epoch):
        return math.nan if run.lr == 1e-4 and epoch == 6 else bowl(run, epoch)

    found = results(error, methods=["ew"], baseline=ONES, final_seeds=0, search={"weight_decay": 0})
    assert found["methods"]["ew"]["best"]["lr"] != 1e-4
    assert [run["lr"] for run in found["diverged"]] == [1e-4]
    assert found["epochs"]["search"] == 8 + 7 + 8


def test_says_so_when_every_run_of_a_method_diverges():
    found = results(lambda run, epoch: math.nan if run.method == "ew" else bowl(run, epoch))
    assert found["finished"] and found["methods"]["ew"]["best"] is None
    assert any(
        warning.startswith("ew: no winner, because all runs diverged") for warning in found["warnings"]
    )


def test_a_trained_reference_of_zero_is_refused():
    with pytest.raises(InputError, match=r"validation reference for a\.error is 0"):
        results(lambda run, epoch: 0.0)


def test_warns_of_an_edge_only_on_one():
    inside = results(methods=["ew"], baseline=ONES, search={"weight_decay": 0})
    on_edge = results(methods=["ew"], baseline=ONES, search={"weight_decay": 0, "lr": [1e-2, 1e-3]})
    assert inside["warnings"] == []
    assert "the best lr, 0.001, is on the grid's edge (the lowest tried)" in on_edge["warnings"][0]


def test_a_line_starts_from_the_studys_own_value_and_reuses_its_run():
    def error(run, epoch):
        return 1 + distance(run, run.options.get("dropout", 0.3))

    search = {"lines": {"dropout": [0, 0.1, 0.3]}}
    found = results(error, methods=["ew"], options={"dropout": 0.3}, search=search)
    assert found["methods"]["ew"]["best"] == {"lr": 1e-4, "weight_decay": 1e-4, "dropout": 0.1}
    assert found["epochs"]["search"] == (3 + 1 + 2) * 8


def test_given_settings_go_straight_to_the_seeds():
    settings = {"UW_SO": {"lr": 5e-5, "weight_decay": 0, "temperature": 3}}
    found = results(baseline=ONES, search={"strategy": "given", "given": settings})
    assert found["epochs"] == {"baseline": 0, "search": 0, "final": 16}
    assert found["methods"]["uw-so"]["best"] == settings["UW_SO"]
    assert "ew: left out" in found["warnings"][0]


def test_the_fixed_protocol_averages_the_last_epochs_and_owns_up_to_its_choices():
    search = {"lr": 1e-4, "weight_decay": 0}
    found = results(
        lambda run, epoch: epoch + 1.0, baseline=ONES, protocol="fixed", average_last=3, search=search
    )
    assert found["methods"]["ew"]["val_delta_m"] == pytest.approx(600)
    assert [method["chosen_on_test"] for method in found["methods"].values()] == [False, True]
    assert "uw-so: settings were chosen on test data" in found["warnings"][-1]


def subsets(values):
    return st.lists(st.sampled_from(values), min_size=1, max_size=4, unique=True)


studies = st.builds(
    bowl_study,
    tasks=st.sampled_from(["ab", "abc"]),
    epochs=st.integers(1, 6),
    methods=subsets(["ew", "uw-so", "scalarization"]),
    final_seeds=st.integers(0, 2),
    baseline_seeds=st.integers(0, 1),
    options=st.just({"dropout": 0.1}),
    search=st.fixed_dictionaries(
        {
            "strategy": st.sampled_from(["paper", "exhaustive"]),
            "lr": subsets([1e-3, 1e-4]),
            "weight_decay": st.fixed_dictionaries({"grid": subsets([0, 1e-5, 1e-4])}),
            "temperature": st.fixed_dictionaries(
                {"grid": subsets([1, 2, 5, 10, 12]), "refine_step": st.sampled_from([None, 1, 3])}
            ),
            "scalarization": st.fixed_dictionaries(
                {"step": st.just(0.25), "refine_step": st.sampled_from([None, 0.1])}
            ),
            "prune": st.fixed_dictionaries(
                {
                    "at": st.sampled_from([0.25, 0.5, 1]),
                    "keep": st.integers(1, 3),
                    "methods": subsets(["ew", "uw-so", "scalarization"]),
                }
            ),
            "lines": st.sampled_from([{}, {"dropout": [0, 0.1]}]),
        }
    ),
)


@pytest.mark.slow
@settings(max_examples=50)
@given(studies, st.integers(), st.integers())
def test_the_order_in_which_results_arrive_changes_no_decision(study, salt, seed):
    in_order, shuffled = simulate(study, noise(salt)), simulate(study, noise(salt), random.Random(seed))
    assert build_results(shuffled) == build_results(in_order)
    assert {key: shuffled.status(record) for key, record in shuffled.records.items()} == {
        key: in_order.status(record) for key, record in in_order.records.items()
    }


@pytest.mark.slow
@settings(max_examples=100)
@given(studies, st.integers())
def test_no_search_trains_more_than_its_plan(study, salt):
    state = simulate(study, noise(salt))
    planned = epochs_by_role(strategy_of(state.study).cost(state.scoring.directions))
    assert all(epochs <= planned[role] for role, epochs in build_results(state)["epochs"].items())


def test_the_plan_is_what_the_dearest_search_trains():
    state = simulate(bowl_study(), bowl)
    assert (
        epochs_by_role(strategy_of(state.study).cost(state.scoring.directions))
        == build_results(state)["epochs"]
    )


def test_seeds_that_were_scored_on_test_are_not_mixed_with_those_that_had_no_test_split():
    """As where `trial.test` is added to the code halfway through a search."""
    kept = Record()
    simulate(bowl_study(), bowl, kept=kept)
    for record in (each for each in kept.runs.values() if each.tested):
        on_test = {task: {"error": 99.0} for task in record.tested.metrics}
        is_early = record.run.seed == 1
        record.tested = record.tested._replace(
            **{"on_validation": True} if is_early else {"metrics": on_test}
        )
    found = build_results(simulate(bowl_study(), bowl, kept=kept))
    assert found["no_test_split"]
    for name, method in found["methods"].items():
        assert found["comparison"]["scores"][name]["mean"] == pytest.approx(
            method["final_val_delta_m"]["mean"]
        )
