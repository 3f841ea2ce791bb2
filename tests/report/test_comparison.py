from statistics import fmean

import numpy as np
import pytest
from scipy import stats

from mtl_search.analysis.comparison import compare
from mtl_search.report.wording import verdict


def methods(**scores):
    """Each method's test Δm by seed, with None for a seed that was lost."""
    found = {}
    for name, values in scores.items():
        seeds = [
            {"seed": seed, "test_delta_m": value} for seed, value in enumerate(values) if value is not None
        ]
        mean = seeds and {"mean": fmean(each["test_delta_m"] for each in seeds)}
        found[name] = {"seeds": seeds, "test_delta_m": mean or None, "val_delta_m": -100.0 * len(name)}
    return found


def said(**scores):
    seeds = max(map(len, scores.values()))
    return verdict({"comparison": compare(methods(**scores)), "finished": True, "final_seeds": seeds})


def test_two_methods_get_the_two_sided_paired_test():
    # Student's own data (1908): hours of sleep gained under two drugs.
    first = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]
    second = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]
    found = compare(methods(b=second, a=first))
    assert found["ranking"] == ["a", "b"]
    assert found["margin"] == pytest.approx(1.58)
    assert found["p_value"] == pytest.approx(stats.ttest_rel(first, second).pvalue)
    assert "by 1.58 points of Δm, which exceeds seed noise (p=0.003; one-sided paired t-test" in said(
        a=first, b=second
    )


@pytest.mark.parametrize("equals", [2, 9])
def test_equal_methods_are_seldom_told_apart(equals):
    random = np.random.default_rng(0)
    claims = 0
    for _ in range(600):
        scores = random.normal(size=(equals, 5)) + 3 * random.normal(size=5)
        claims += compare(methods(**{str(i): row.tolist() for i, row in enumerate(scores)}))[
            "exceeds_seed_noise"
        ]
    assert claims <= stats.binom.ppf(0.99, 600, 0.05)


def test_the_leader_must_clear_every_rival_and_pays_for_being_picked():
    scores = {"a": [0, 1, 2], "b": [1, 2.01, 3.02], "noisy": [-3, 4, 9]}
    found = compare(methods(**scores))
    one_sided = stats.ttest_rel(scores["b"], scores["a"], alternative="greater").pvalue
    assert found["rivals"]["b"]["p_value"] == pytest.approx(3 * one_sided)
    assert found["exceeds_seed_noise"] is False
    assert "Its lead over noisy is within seed noise" in said(**scores)


def test_seeds_are_paired_by_number_where_some_are_lost():
    found = compare(methods(a=[None, 1, 5, 9], b=[20, 2, None, 10.5]))
    assert found["rivals"]["b"]["shared_seeds"] == 2
    assert found["p_value"] == pytest.approx(stats.ttest_rel([1, 9], [2, 10.5]).pvalue)


@pytest.mark.parametrize(
    ("scores", "reason"),
    [
        ({"a": [1], "b": [9]}, "one seed has no spread"),
        ({"a": [1, 1, 1], "b": [9, 9, 9]}, "every seed gave the same score"),
        ({"a": [1, 2, 3], "b": [9, 10, 11.01], "c": [12, None, None]}, "fewer than two scored seeds with c"),
        ({"a": [1, 2]}, "no margin to test"),
    ],
)
def test_no_claim_is_made_without_a_measure_of_noise(scores, reason):
    found = compare(methods(**scores))
    assert (found["exceeds_seed_noise"], found["p_value"], found["test"]) == (None, None, None)
    assert reason in said(**scores)


def test_a_validation_score_is_not_ranked_among_test_scores():
    assert compare(methods(a=[3, 4], untested=[None, None]))["ranking"] == ["a"]
    on_validation = compare(methods(a=[], bb=[]))
    assert (on_validation["ranked_by"], on_validation["ranking"]) == ("val_delta_m", ["bb", "a"])
