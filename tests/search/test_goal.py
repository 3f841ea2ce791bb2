"""The goal under every strategy, on two tasks that trade against each other."""

import json
import math

import pytest

from mtl_search.analysis.results import published, timed_results
from mtl_search.core.errors import InputError
from mtl_search.spec.loading import load_study
from mtl_search.spec.task_checks import check_without_loading
from tests.support.scripted import said, scripted, scripted_state
from tests.support.searches import bowl_study

ONES = {"a": {"error": 1.0}, "b": {"error": 1.0}}
# By learning rate, the errors of a and b. Their Δm are −5, −10, −15, −20 and −25.
ERRORS = {1e-5: (0.9, 1.0), 1e-4: (1.01, 0.79), 1e-3: (1.1, 0.6), 1e-2: (1.2, 0.4), 1e-1: (1.4, 0.1)}
STRATEGIES = {
    "exhaustive": {},
    "paper": {"prune": {"methods": ["ew"], "keep": 2}},
    "fast": {"widen": False},
}


def trading(run, epoch, split, task, metric):
    """Until half-way, every run is far worse than the references."""
    return ERRORS[run.lr][task == "b"] + max(0, 1 - epoch / 9) ** 2


def searched(strategy="exhaustive", metric=trading, search=None, **fields):
    search = {"strategy": strategy, "lr": list(ERRORS), **STRATEGIES[strategy], **(search or {})}
    return scripted(metric, **{"methods": ["ew"], "baseline": ONES, "epochs": 16, "search": search, **fields})


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    ("goal", "lr", "delta_m"),
    [
        ({}, 1e-1, -25),
        ({"importance": {"a": 9}}, 1e-5, -9),
        ({"importance": {"b": 0}}, 1e-5, -10),
        ({"limits": {"a": 0}}, 1e-5, -5),
        ({"limits": {"a": "45%"}}, 1e-1, -25),
    ],
)
def test_the_winner_follows_the_goal(strategy, goal, lr, delta_m):
    ew = searched(strategy, goal=goal)["methods"]["ew"]
    assert ew["best"]["lr"] == lr
    assert (ew["val_delta_m"], ew["test_delta_m"]["mean"]) == pytest.approx((delta_m, delta_m))


@pytest.mark.parametrize("strategy", ["exhaustive", "fast"])
def test_the_best_within_the_limits_wins(strategy):
    ew = searched(strategy, goal={"limits": {"a": 2}})["methods"]["ew"]
    assert ew["best"]["lr"] == 1e-4
    assert ew["limits"] == {"met": True, "excess": 0, "changes": {"a": pytest.approx(1)}}


def test_where_nothing_meets_the_limits_the_nearest_is_given():
    results = searched(goal={"limits": {"a": 2}}, search={"lr": [1e-3, 1e-2]})
    assert results["methods"]["ew"]["val_delta_m"] == pytest.approx(-15)
    assert "The nearest is ew, which is 10% worse on a (limit 2%)" in said(results, "limits-not-met")


def test_the_limit_that_the_warning_names_mends_a_wrecked_task():
    warning = said(searched(), "wrecked-task")
    assert "40% worse than the reference on a" in warning and "`--set goal.limits.a=5`" in warning
    mended = searched(goal=load_study(bowl_study(), ["goal.limits.a=5"]).study.goal.model_dump())
    assert mended["methods"]["ew"]["val_metrics"]["a"]["error"] == 1.01
    assert not said(mended, "wrecked-task") and not said(mended, "limits-not-met")


@pytest.mark.parametrize(
    "fields", [{"search": {"lr": 1e-3}}, {"goal": {"importance": {"a": 0}}}, {"goal": {"limits": {"a": 50}}}]
)
def test_an_ordinary_or_a_wanted_trade_off_gets_no_warning(fields):
    assert not said(searched(**fields), "wrecked-task")


@pytest.mark.parametrize("final_seeds", [0, 2])
def test_the_choice_keeps_the_limits_and_the_ranking_stays_by_delta_m(final_seeds):
    def metric(run, epoch, split, task, name):
        return ERRORS[{"ew": 1e-4, "rlw": 1e-2}[run.method]][task == "b"]

    fields = {"methods": ["ew", "rlw"], "baseline": ONES, "final_seeds": final_seeds}
    comparison = scripted(metric, goal={"limits": {"a": 2}}, **fields)["comparison"]
    assert (comparison["ranking"], comparison["choice"]) == (["rlw", "ew"], "ew")


def test_an_auxiliary_task_has_a_baseline_only_if_it_has_a_limit():
    results = scripted(goal={"importance": {"b": 0}})
    assert results["baseline"]["val"].keys() == results["baseline"]["best"].keys() == {"a"}
    assert results["methods"]["ew"]["test_metrics"].keys() == {"a", "b"}
    assert scripted(goal={"importance": {"b": 0}, "limits": {"b": 9}})["baseline"]["val"].keys() == {"a", "b"}


def test_importances_of_1_change_nothing():
    plain, ones = scripted_state(), scripted_state(goal={"importance": {"a": 1, "b": 1}})
    assert json.dumps(published(timed_results(plain))) == json.dumps(published(timed_results(ones)))
    assert [each.decisions for each in plain.outcomes()] == [each.decisions for each in ones.outcomes()]


def test_questions_hold_only_the_part_of_the_goal_that_they_depend_on():
    def asked(outcome):
        return {"importance", "limits"} & {key for each in outcome.decisions for key in json.loads(each)}

    goal = {"importance": {"a": 2}, "limits": {"b": 1}}
    trained, joint = scripted_state(goal=goal), scripted_state(goal=goal, baseline="joint")
    assert (asked(trained.baselines["a"]), asked(trained.methods["ew"])) == (set(), set(goal))
    assert (asked(joint.methods["ew"]), asked(joint.methods["uw-so"])) == ({"importance"}, set(goal))


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ({"importance": {"aa": 2}}, "goal.importance.aa.*Did you mean `a`"),
        ({"limits": {"c": 2}}, "goal.limits.c.*has no `c`"),
        ({"importance": {"a": 0, "b": 0}}, "every task with a metric has importance 0"),
        ({"importance": {"a": -1}}, "goal.importance.a"),
        ({"importance": {"a": math.inf}}, "goal.importance.a"),
        ({"limits": {"a": "-2%"}}, "goal.limits.a"),
        ({"limits": {"a": math.nan}}, "goal.limits.a"),
        ({"limits": {"a": True}}, "goal.limits.a"),
        ({"limits": {"unscored": 2}}, "goal.limits.unscored.*has no metric"),
        ({"importance": {"unscored": 2}}, "goal.importance.unscored.*has no metric"),
    ],
)
def test_a_bad_goal_is_refused(goal, message):
    study = bowl_study(goal=goal)
    study["problem"]["metrics"]["unscored"] = {}
    with pytest.raises(InputError, match=message):
        check_without_loading(load_study(study))
