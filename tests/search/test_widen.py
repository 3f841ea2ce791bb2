import math
from dataclasses import replace

import pytest

from mtl_search.diagnosis.grid_edge import edges_of
from tests.support.assumed import Assumed, bowl_score, make_study, search, space_of

STRATEGIES = pytest.mark.parametrize("strategy", ["fast", "paper", "exhaustive"])


def warned_of(study, method, outcome):
    return [finding.evidence.split(",")[0] for finding in edges_of(study, method, outcome)]


def test_steps_go_on_at_the_grids_ratio_and_decays_end_at_zero():
    study = make_study(widen=True, lr=[1e-3, 1e-2], weight_decay=[1e-5, 1e-4])
    assert space_of(study, "ew").rates.values == [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10]
    assert space_of(study, "ew").decays.values == [0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1]


@STRATEGIES
@pytest.mark.parametrize("lr", [[1e-2, 1e-1, 1], [1e-7, 1e-6, 1e-5]])
@pytest.mark.parametrize("decays", [[1e-7, 1e-6], [1e-2, 1e-3]])
def test_an_optimum_past_an_edge_is_found_with_no_warning(strategy, lr, decays):
    study = make_study(
        strategy=strategy, widen=True, lr=lr, weight_decay={"start": decays[0], "grid": decays}
    )
    outcome = search(study, "ew")
    assert (outcome.winner.lr, outcome.winner.weight_decay) == (1e-4, 1e-4)
    assert warned_of(study, "ew", outcome) == []


@STRATEGIES
def test_it_stops_after_three_steps_and_then_warns(strategy):
    study = make_study(strategy=strategy, widen=True, lr=[1e-10, 1e-9], weight_decay=0)
    outcome = search(study, "ew")
    assert outcome.winner.lr == 1e-6 and warned_of(study, "ew", outcome) == ["the best lr"]


@pytest.mark.parametrize("fields", [{"strategy": "paper"}, {"strategy": "fast", "widen": False}])
def test_only_fast_widens_unasked(fields):
    outcome = search(make_study(lr=[1e-2, 1e-3], **fields), "ew")
    assert {need.run.lr for need in outcome.needs.values()} == {1e-2, 1e-3}


@STRATEGIES
def test_a_single_value_stays(strategy):
    outcome = search(
        make_study(strategy=strategy, widen=True, lr=1e-2, weight_decay=1e-2, temperature=2), "uw-so"
    )
    assert len(outcome.needs) == 1


@STRATEGIES
def test_a_grid_of_temperatures_is_widened(strategy):
    study = make_study(strategy=strategy, widen=True, temperature={"grid": [1, 2, 4], "refine_step": None})
    assert search(study, "uw-so").winner.temperature == 16


@STRATEGIES
def test_a_weight_goes_below_the_grids_step(strategy):
    def scores(run, until):
        return bowl_score(replace(run, weights=None), until) + 10 * abs(math.log(run.weights["t0"] / 0.05))

    study = make_study(strategy=strategy, widen=True)
    outcome = search(study, "scalarization", Assumed(scores=scores))
    assert outcome.winner.weights == {"t0": 0.05, "t1": 0.95}
    assert warned_of(study, "scalarization", outcome) == []


def preferring(keyword, best):
    def scores(run, until):
        away = abs(math.log((run.params[keyword] + 1e-9) / best))
        return bowl_score(replace(run, params={}), until) + 100 * away

    return Assumed(scores=scores)


@STRATEGIES
@pytest.mark.parametrize("lr", [1e-4, [1e-3, 1e-4, 1e-5]])
@pytest.mark.parametrize(
    ("method", "keyword", "best"), [("famo", "gamma", 1e-6), ("cagrad", "c", 0.9), ("cagrad", "c", 0.1)]
)
def test_a_built_in_methods_grid_is_widened(strategy, lr, method, keyword, best):
    study = make_study(strategy=strategy, widen=True, methods=[method], lr=lr)
    outcome = search(study, method, preferring(keyword, best))
    assert outcome.winner.params == {keyword: best}
    assert warned_of(study, method, outcome) == []


@pytest.mark.parametrize("grid", [[0.1, 0.5, 0.9], [0.9, 0.99], [0, 0.996]])
def test_no_step_reaches_a_keywords_ceiling(grid):
    study = make_study(strategy="fast", methods=[{"name": "db-mtl", "grid": {"beta": grid}}])
    outcome = search(study, "db-mtl", preferring("beta", 5))
    assert max(grid) <= outcome.winner.params["beta"] < 1
    assert max(need.run.params["beta"] for need in outcome.needs.values()) < 1
    assert warned_of(study, "db-mtl", outcome) == ["the best beta"]


@pytest.mark.parametrize(("name", "widen"), [("mine", True), ("cagrad", False)])
def test_a_grid_stays_where_its_limits_are_unknown_or_widen_is_off(name, widen):
    study = make_study(strategy="fast", widen=widen, methods=[{"name": name, "grid": {"c": [0.2, 0.4]}}])
    outcome = search(study, name, preferring("c", 0.8))
    assert {need.run.params["c"] for need in outcome.needs.values()} == {0.2, 0.4}
    assert warned_of(study, name, outcome) == ["the best c"]


@pytest.mark.parametrize("method", ["ew", "uw-so", "scalarization"])
def test_fast_goes_below_a_grid_on_which_every_run_diverges(method):
    evidence = Assumed(lost_at=lambda run: 1 if run.lr > 1e-3 else math.inf)
    assert search(make_study(strategy="fast", lr=[1e-2, 1e-1]), method, evidence).winner.lr <= 1e-3
