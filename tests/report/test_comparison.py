from statistics import fmean

import numpy as np
import pytest
from scipy import stats

from mtl_search.analysis.comparison import compare, mean_ranks
from mtl_search.core.scoring import Scoring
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
        found[name] |= {"lost_seeds": list(values).count(None), "final_val_delta_m": None}
    return found


def said(**scores):
    seeds = max(map(len, scores.values()))
    found = methods(**scores)
    return verdict({"comparison": compare(found), "methods": found, "finished": True, "final_seeds": seeds})


def test_two_methods_get_the_two_sided_paired_test():
    # Student's own data (1908): hours of sleep gained under two drugs.
    first = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]
    second = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]
    found = compare(methods(b=second, a=first))
    assert found["ranking"] == ["a", "b"]
    assert found["margin"] == pytest.approx(1.58)
    assert found["p_value"] == pytest.approx(stats.ttest_rel(first, second).pvalue)
    assert "by 1.58 points of Δm, which exceeds seed noise (p=0.003; two-sided paired t-test" in said(
        a=first, b=second
    )


def share_of_claims(draw, searches, leader=None):
    random = np.random.default_rng(0)
    found = (
        compare(methods(**{str(i): row for i, row in enumerate(draw(random).tolist())}))
        for _ in range(searches)
    )
    return fmean(bool(each["exceeds_seed_noise"]) and leader in (None, each["ranking"][0]) for each in found)


TWO_AT_THE_TOP = np.array([[0], [0], [20], [20]])
EQUALS = {
    "nine, with shared luck": lambda random: random.normal(size=(9, 5)) + 3 * random.normal(size=5),
    "two tied at the top": lambda random: TWO_AT_THE_TOP + random.normal(size=(4, 5)),
    "unequal spreads": lambda random: TWO_AT_THE_TOP + [[0.05], [3], [1], [1]] * random.normal(size=(4, 5)),
    "counts of 0 or 1": lambda random: random.binomial(1, 0.5, (2, 5)) / 2,
    "counts of a few errors": lambda random: random.binomial(200, 0.005, (2, 5)) / 2,
    "counts on two seeds": lambda random: random.binomial(200, 0.02, (2, 2)) / 2,
    "counts on three seeds": lambda random: random.binomial(200, 0.15, (2, 3)) / 2,
}


@pytest.mark.parametrize("case", EQUALS)
def test_false_leads_stay_at_or_under_the_level(case):
    assert share_of_claims(EQUALS[case], 1500) <= stats.binom.ppf(0.99, 1500, 0.05) / 1500


def test_a_lead_of_three_deviations_among_nine_is_found_seven_times_in_ten():
    ahead = np.array([[-3], *[[0]] * 8])
    found = share_of_claims(lambda random: ahead + random.normal(size=(9, 5)), 1000, leader="0")
    assert found >= stats.binom.ppf(0.01, 1000, 0.7) / 1000


@pytest.mark.parametrize("seeds", [2, 5])
def test_one_more_right_answer_on_every_seed_is_no_lead(seeds):
    right = 170 + 7 * (np.arange(seeds) % 2)
    found = compare(methods(a=(-(right + 1) / 1.73).tolist(), b=(-right / 1.73).tolist()))
    assert found["p_value"] == stats.binomtest(seeds, seeds).pvalue and not found["exceeds_seed_noise"]


def test_the_leader_must_clear_every_rival():
    scores = {"a": [0, 1, 2], "b": [1, 2.01, 3.03], "noisy": [-3, 4, 9]}
    found = compare(methods(**scores))
    assert found["rivals"]["b"]["p_value"] == pytest.approx(stats.ttest_rel(scores["b"], scores["a"]).pvalue)
    assert (found["exceeds_seed_noise"], found["not_told_apart"]) == (False, ["noisy"])
    assert "Its lead over noisy is within seed noise" in said(**scores)


def test_seeds_are_paired_by_number_where_a_rival_lost_some():
    found = compare(methods(a=[3, 1, 5, 9], b=[None, 2, None, 10.5]))
    assert found["rivals"]["b"]["shared_seeds"] == 2
    assert found["p_value"] == pytest.approx(stats.ttest_rel([1, 9], [2, 10.5]).pvalue)


def test_mean_ranks_are_scipys_with_each_metrics_direction():
    table = np.random.default_rng(0).integers(4, size=(6, 3))
    scoring = Scoring({"a": {"error": "min", "accuracy": "max"}, "b": {"error": "min"}, "unscored": {}})
    found = {str(index): {"val_metrics": scoring.nest(None, row)} for index, row in enumerate(table)}
    expected = stats.rankdata(table * [1, -1, 1], axis=0).mean(axis=1)
    assert list(mean_ranks(found, scoring, on_test=False).values()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("scores", "reason"),
    [
        ({"a": [1], "b": [9]}, "one seed has no spread"),
        ({"a": [1, 1, 1], "b": [9, 9, 9]}, "every seed gave the same score"),
        ({"a": [1, 2, 3], "b": [9, 10, 11.01], "c": [12, None, None]}, "fewer than two scored seeds with c"),
        ({"a": [1, 2]}, "no margin to test"),
        ({"a": [None, 1, None, 1.1, None], "b": [9, 9.2, 9, 9.1, 9]}, "only 2 of its 5 seeds have a score"),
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


def test_seeds_that_a_rival_lost_give_no_lead():
    scores = {"a": [1, 2, 3, -10, -10], "b": [0, 1.01, 1.98, None, None]}
    found = compare(methods(**scores))
    assert (found["ranking"], found["seeds"], found["lost_seeds"]) == (["b", "a"], [0, 1, 2], {"b": 2})
    assert found["margin"] == pytest.approx(2 - 2.99 / 3) and found["exceeds_seed_noise"] is None
    assert "b leads a by 1.00 points of Δm on seeds 0, 1, 2." in said(**scores)
    assert "Of 5 final seeds, b lost 2." in said(**scores)


def test_a_third_methods_losses_give_no_lead_that_the_other_seeds_refute():
    scores = {"a": [1, 2, 3, -10, -10], "b": [0, 1.01, 1.98, 5, 5], "c": [9, 10.1, 11.3, None, None]}
    found = compare(methods(**scores))
    assert (found["exceeds_seed_noise"], found["not_told_apart"]) == (None, ["a"])
    assert "it is behind a on all the seeds that both have" in said(**scores)


@pytest.mark.parametrize(
    ("scores", "ranking", "seeds"),
    [
        ({"c": [0, None, None], "a": [1, 2, 3], "b": [9, 10.1, 11.3]}, ["a", "b"], [0, 1, 2]),
        ({"a": [1, -9, -9], "b": [0, None, None]}, ["b", "a"], [0]),
        ({"a": [1, 2, None], "b": [None, None, 0]}, ["a"], [0, 1]),
        ({"a": [1, 2, 3, 4], "b": [0, 1, None, None], "c": [None, None, 0, 0]}, ["b", "a"], [0, 1]),
    ],
)
def test_a_method_with_too_few_seeds_in_common_is_named_and_leaves_the_lead_open(scores, ranking, seeds):
    found = compare(methods(**scores))
    assert (found["ranking"], found["seeds"], found["exceeds_seed_noise"]) == (ranking, seeds, None)
    assert found["unranked"] == [name for name in scores if name not in ranking]
    assert ("Not ranked" in said(**scores)) == (len(ranking) < len(scores))


def test_ranking_margin_and_p_values_rest_on_the_same_seeds_whichever_are_lost():
    random, claims = np.random.default_rng(0), 0
    for _ in range(200):
        table = random.normal(size=(4, 5)) + random.normal(0, 4, (4, 1))
        table[random.random(table.shape) < 0.15] = np.nan
        rows = dict(zip("abcd", table, strict=True))
        found = compare(methods(**{name: np.where(np.isnan(row), None, row) for name, row in rows.items()}))
        ranked = np.array([rows[name][found["seeds"]] for name in found["ranking"]])
        means = ranked.mean(axis=1)
        assert (np.diff(means) > 0).all() and found["margin"] == pytest.approx(means[1] - means[0])
        for name, row in zip(found["ranking"][1:], ranked[1:], strict=True):
            if not found["rivals"][name]["untested"]:
                assert found["rivals"][name]["p_value"] == pytest.approx(
                    stats.ttest_rel(ranked[0], row).pvalue
                )
        if found["exceeds_seed_noise"]:
            claims += 1
            assert (np.nanmean(table - rows[found["ranking"][0]], axis=1) >= 0).all()
    assert claims > 10


LEADER = np.array([3.0, 1, 4, 1, 5])
SMOOTH, EQUAL, COARSE = np.array([2.1, 3.3, 2.6, 2.9, 2.2]), np.full(5, 4.0), np.array([1.0, 1, 2, 2, 3])


@pytest.mark.parametrize(
    ("gains", "test", "expected"),
    [
        (SMOOTH, "paired t-test", stats.ttest_1samp(SMOOTH, 0).pvalue),
        (EQUAL, "sign test", stats.binomtest(5, 5).pvalue),
        (0 * EQUAL, "sign test", 1),
        (
            COARSE,
            "t-test with a continuity correction for tied differences",
            # Half a step off the sum, and the variance of rounding two scores to steps of 1.
            2 * stats.t.sf(8.5 / 5, df=4, scale=np.sqrt((stats.tvar(COARSE) + 2 * stats.uniform.var()) / 5)),
        ),
    ],
)
def test_the_test_that_gave_the_p_value_is_named(gains, test, expected):
    found = compare(methods(a=LEADER.tolist(), b=(LEADER + gains).tolist()))
    assert found["p_value"] == found["rivals"]["b"]["p_value"] == pytest.approx(expected)
    assert (found["rivals"]["b"]["test"], found["correction"]) == (f"two-sided {test}", None)
    assert f"; two-sided {test} against each other method)" in said(
        a=LEADER.tolist(), b=(LEADER + gains).tolist()
    )


def test_of_several_tests_the_one_with_the_largest_p_value_is_named():
    scores = {name: (LEADER + gains).tolist() for name, gains in {"a": 0, "b": SMOOTH, "c": EQUAL}.items()}
    named = "two-sided sign test against c; the largest of 2 p-values, with no further correction"
    assert f"(p={stats.binomtest(5, 5).pvalue:.3f}; {named})" in said(**scores)
