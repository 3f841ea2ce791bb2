import pytest

from mtl_search.search.axes.ladder import refined_temperatures
from mtl_search.search.axes.simplex import refined_weights, weight_grid
from mtl_search.search.grids import cut_epoch

PAPER = [5.0 * step for step in range(1, 11)]


@pytest.mark.parametrize(("centre", "first", "last"), [(5, 1, 9), (20, 16, 24), (50, 46, 54)])
def test_temperatures_are_refined_between_neighbours_and_past_an_edge(centre, first, last):
    assert refined_temperatures(PAPER, centre, 1) == list(range(first, last + 1))


def test_an_uneven_grid_is_refined_up_to_each_neighbour_and_stays_positive():
    assert refined_temperatures([1, 3, 8], 3, 1) == [2, 3, 4, 5, 6, 7]
    assert refined_temperatures([0.3, 1], 0.3, 0.1) == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


@pytest.mark.parametrize(("tasks", "points"), [("ab", 9), ("abc", 36)])
def test_the_weight_grid_has_the_papers_size(tasks, points):
    grid = list(weight_grid(tasks, 0.1))
    assert len({tuple(weights.values()) for weights in grid}) == points
    assert all(min(weights.values()) > 0 and sum(weights.values()) == pytest.approx(1) for weights in grid)


def test_a_weight_of_a_tenth_is_refined_down_to_the_papers_winner():
    grid = list(refined_weights({"a": 0.1, "b": 0.9}, 0.1, 0.02))
    assert [weights["a"] for weights in grid] == [0.02, 0.04, 0.06, 0.08, 0.1, 0.12, 0.14, 0.16, 0.18]
    assert grid[0] == {"a": 0.02, "b": 0.98}


@pytest.mark.parametrize(
    ("at", "epochs", "cut"), [(0.25, 400, 100), (0.25, 10, 3), (0.1, 30, 3), (0.01, 4, 1)]
)
def test_the_cut_is_rounded_up(at, epochs, cut):
    assert cut_epoch(at, epochs) == cut
