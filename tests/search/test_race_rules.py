"""One made-up race for each rule that `test_fast.py` and `test_widen.py` do not hold.

Training has 48 epochs, so the rungs are at 12, 22 and 34. A curve is a function of the epochs trained, and a run
that has none is hopeless.
"""

import math
from pathlib import Path

import pytest

import mtl_search.search
from benchmarks.searches.rules import RULES
from tests.support.assumed import Assumed, make_study, search, tasks_of

HOPELESS = 999


def race(curves, settings, method="ew", **fields):
    """The winner's settings, and how far each run got, by its settings."""

    def scores(run, until):
        curve = curves.get(settings(run), HOPELESS) if isinstance(curves, dict) else curves(settings(run))
        return curve(until) if callable(curve) else curve

    study = make_study(strategy="fast", **{"widen": False, "weight_decay": 0, "methods": [method], **fields})
    outcome = search(study, method, Assumed(tuple(range(1, len(tasks_of(study)) + 1)), scores))
    return settings(outcome.winner), {settings(need.run): need.until for need in outcome.needs.values()}


def rates(curves, **fields):
    return race(curves, lambda run: run.lr, **fields)


def decays(curves, **fields):
    return race(curves, lambda run: run.weight_decay, **{"lr": 1e-4, "weight_decay": {}, **fields})


def cagrad(curves, **fields):
    return race(curves, lambda run: (run.lr, run.params["c"]), "cagrad", **fields)


def temperatures(curve):
    """The winner and the others that were raced, but for the centre, which is the warmest."""
    winner, reached = race(curve, lambda run: run.temperature, "uw-so", lr=1e-4)
    return winner, sorted(reached)[:-2]


def catching_up(height, floor):
    return lambda epochs: floor + height / epochs


def gaining_at_the_end(epochs):
    return -5 * (epochs > 40)


@pytest.mark.parametrize("name", RULES)
def test_the_ablation_can_take_each_rule_out(name):
    module, old, _ = RULES[name]
    assert (Path(mtl_search.search.__file__).parent / f"{module}.py").read_text().count(old) == 1


@pytest.mark.parametrize(("gap", "reached"), [(22.5, 48), (23.5, 12), (25, 12)])
def test_a_lower_rate_is_counted_on_for_half_its_gain_and_must_end_clearly_ahead(gap, reached):
    """It has gained 24 since epoch 6, and its epochs double twice more."""
    assert rates({1e-4: 0, 5e-5: lambda epochs: gap + 48 - 4 * epochs})[1][5e-5] == reached


def test_a_run_must_gain_faster_than_the_leader():
    assert rates({1e-4: lambda epochs: -4 * epochs, 5e-5: lambda epochs: 8 - 3 * epochs})[1][5e-5] == 12


def test_a_run_that_trails_by_its_noise_goes_on():
    assert rates({1e-4: 0, 5e-5: lambda epochs: 2 + (-1) ** epochs if epochs < 20 else -5})[0] == 5e-5


def test_the_whole_grid_is_tried_while_all_runs_are_at_chance():
    assert rates({1e-3: 0})[0] == 1e-3


def test_lower_rates_are_tried_past_the_grid_while_only_noise_tells_the_runs_apart():
    def curve(rate):
        return 0 if rate < 1e-5 else 90 - 0.01 * math.log(rate) % 0.3

    assert rates(curve, widen=True)[0] < 1e-5


def test_a_lower_rate_that_shows_no_sign_of_catching_up_wins_once_the_leader_stalls():
    assert rates({1e-4: 0, 5e-5: lambda epochs: 7 if epochs < 20 else -5})[0] == 5e-5


def test_task_weights_are_raced_again_at_the_winning_decay():
    def curve(settings):
        weight, decay = settings
        return 100 * abs(weight - (0.3 if decay == 1e-2 else 0.2)) - 30 * (decay == 1e-2)

    found = race(
        curve, lambda run: (run.weights["t0"], run.weight_decay), "scalarization", lr=1e-4, weight_decay={}
    )
    assert found[0] == (0.3, 1e-2)


def test_a_newcomer_stops_at_the_first_rung_where_it_is_hopeless():
    winner, reached = rates({1e-4: 0, 5e-4: lambda epochs: 14 - epochs})
    assert (winner, reached[1e-3]) == (5e-4, 12)


def test_a_finalist_that_stalls_stops_at_the_third_rung():
    assert rates({1e-4: 0, 5e-4: lambda epochs: max(2, 120 / epochs - 3)})[1][5e-4] == 34


def test_the_best_new_setting_reaches_the_second_rung_however_it_starts():
    assert cagrad({(1e-4, 0.4): 0, (1e-4, 0.8): lambda epochs: 10 if epochs <= 12 else -5})[0] == (1e-4, 0.8)


def test_settings_are_compared_at_the_lowest_of_the_rates_that_tie():
    """The higher rate leads by less than its noise. On the demo, this is worth nine points to scalarization."""
    curves = {(1e-4, 0.4): lambda epochs: 0.5 + epochs % 2, (5e-4, 0.4): lambda epochs: epochs % 2}
    curves |= {(1e-4, 0.8): -5}
    assert cagrad(curves)[0] == (1e-4, 0.8)


def test_the_best_setting_is_tried_at_the_adjacent_rates():
    assert cagrad({(1e-4, 0.4): 0, (1e-4, 0.8): -5, (5e-4, 0.8): -10})[0] == (5e-4, 0.8)


def test_a_method_with_settings_has_three_finalists():
    curves = {(1e-4, 0.4): 0, (1e-4, 0.2): catching_up(120, -5), (1e-4, 0.8): catching_up(150, -6)}
    assert cagrad(curves)[0] == (1e-4, 0.8)


def test_a_higher_rate_that_could_win_is_tried_at_another_setting():
    curves = {(1e-4, 0.5): 0, (5e-4, 0.5): catching_up(120, -4), (5e-4, 0.7): -10}
    assert race(curves, lambda run: (run.lr, run.weights["t0"]), "scalarization")[0] == (5e-4, 0.7)


def test_settings_that_keep_improving_leave_budget_for_the_adjacent_rates():
    order = {}

    def curve(settings):
        rate, *weights = settings
        if rate == 1e-4:
            return -order.setdefault(settings, len(order))
        return -HOPELESS if rate == 5e-4 and len(set(weights)) > 1 else HOPELESS

    winner, _ = race(curve, lambda run: (run.lr, *run.weights.values()), "scalarization", tasks=7)
    assert winner[0] == 5e-4


def test_a_cold_run_that_gains_late_is_tried_at_the_adjacent_rates():
    curves = {(1e-4, 50): 0, (1e-4, 5): catching_up(120, -4), (5e-4, 5): -10}
    grid = {"grid": [5, 50], "refine_step": None}
    assert race(curves, lambda run: (run.lr, run.temperature), "uw-so", temperature=grid)[0] == (5e-4, 5)


def test_a_better_centre_is_approached_by_halves():
    """The first temperatures are 4 to 8, and the centre is 128."""
    _, reached = race(lambda value: 1 / value, lambda run: run.temperature, "uw-so", lr=1e-4)
    assert next(value for value in list(reached)[2:] if value > 9) == pytest.approx(32)


def test_no_temperature_is_tried_between_two_that_tie():
    assert max(temperatures(lambda value: max(0, 7 - value))[1]) == pytest.approx(8)


def test_the_search_stops_where_the_weights_are_as_good_as_equal():
    tried = temperatures(lambda value: max(0, math.log(60 / value)))[1]
    assert [value for value in tried if value > 33] == pytest.approx([64])


def test_a_stronger_decay_is_counted_on_for_all_its_gain():
    assert decays({1e-5: gaining_at_the_end, 1e-2: lambda epochs: 22 - epochs})[0] == 1e-2


def test_a_lagging_decay_waits_only_for_an_incumbent_that_levels_off():
    assert max(until for decay, until in decays({1e-5: gaining_at_the_end})[1].items() if decay != 1e-5) == 12


def test_no_weaker_decay_is_tried_where_the_strongest_makes_no_difference():
    assert decays(lambda decay: 0)[1].keys() == {1e-5, 1e-2}


def test_a_weaker_decay_is_tried_where_the_strongest_leads():
    assert decays({1e-5: 0, 1e-2: -5, 1e-3: -10})[0] == 1e-3


def test_a_decay_that_wins_only_at_the_end_is_followed_past_the_grid():
    curves = {1e-5: 0, 1e-4: lambda epochs: 8 - epochs / 2, 1e-3: lambda epochs: 8 - epochs}
    assert decays(curves, weight_decay=[1e-5, 1e-4], widen=True)[0] == 1e-3


def test_decays_are_compared_after_the_methods_warm_up():
    def curve(decay):
        return lambda epochs: -max(0, epochs - 20) * (decay == 1e-2)

    stch = {"name": "stch", "grid": {"mu": [1]}, "options": {"warm_up": 20}}
    assert decays(curve, method="stch", methods=[stch])[0] == 1e-2
