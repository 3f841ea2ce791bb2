import numpy as np
import pytest
from scipy import stats

from mtl_search.analysis.student import paired_p_value, upper_tail


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 5, 9, 30, 99, 1000])
def test_the_tail_is_scipys(freedom):
    for t in (-1e9, -12, -1.5, 0, 0.01, 0.7, 2.776, 8, 300, 1e18):
        assert upper_tail(t, freedom) == pytest.approx(stats.t.sf(t, freedom), abs=1e-12)


@pytest.mark.parametrize("seeds", [2, 3, 5, 20])
def test_the_paired_test_is_scipys(seeds):
    first, second = np.random.default_rng(seeds).normal(size=(2, seeds))
    expected = stats.ttest_rel(first, second, alternative="greater").pvalue
    assert paired_p_value((first - second).tolist()) == pytest.approx(expected)


def test_differences_with_no_spread():
    assert paired_p_value([0.5, 0.5]) == 0
    assert paired_p_value([0.0, 0.0]) == 1
