import math
from dataclasses import replace

import pytest

from mtl_search.core.methods import DEFAULT_METHODS
from mtl_search.core.records import Record
from mtl_search.diagnosis.grid_edge import edges_of
from mtl_search.search.cost import epochs_by_role
from mtl_search.search.strategy import strategy_of
from tests.support.assumed import Assumed, bowl_score, draw, epochs_trained, make_study, search
from tests.support.searches import bowl_study
from tests.support.simulation import noise, simulate


def fast(**fields):
    return make_study(strategy="fast", **fields)


@pytest.mark.parametrize("method", DEFAULT_METHODS)
def test_every_method_finds_the_bowl_for_fewer_epochs_than_paper(method):
    outcome = search(fast(), method)
    assert (outcome.winner.lr, outcome.winner.weight_decay) == (1e-4, 1e-4)
    assert {need.run.method for need in outcome.needs.values()} == {method}
    assert epochs_trained(outcome) < 0.65 * epochs_trained(search(make_study(), method))


@pytest.mark.parametrize("epochs", [8, 20, 48])
@pytest.mark.parametrize("tasks", [1, 2, 40])
def test_the_bowls_temperature_is_found_far_from_the_first_guess(epochs, tasks):
    winner = search(fast(epochs=epochs, tasks=tasks), "uw-so").winner
    assert 17 / 1.26 < winner.temperature < 17 * 1.26


@pytest.mark.parametrize("epochs", [8, 15, 16, 25, 48, 400])
def test_the_papers_study_can_cost_no_more_than_two_fifths_of_exhaustive(epochs):
    def most(strategy):
        study = make_study(tasks=3, epochs=epochs, strategy=strategy)
        return sum(epochs_by_role(strategy_of(study).cost(study.problem.metrics)).values())

    assert most("fast") <= 0.4 * most("exhaustive")


def test_an_explicit_grid_bounds_the_temperatures():
    outcome = search(fast(temperature={"grid": [5, 10, 15, 20, 25], "refine_step": 1}, widen=False), "uw-so")
    assert outcome.winner.temperature == 17
    assert {need.run.temperature for need in outcome.needs.values()} <= set(range(1, 30))
    only = search(fast(temperature=3), "uw-so")
    assert {need.run.temperature for need in only.needs.values()} == {3}


def test_the_default_grid_written_out_still_means_auto():
    written = fast(temperature={"grid": list(range(50, 0, -5)), "refine_step": 1})
    assert list(search(written, "uw-so").needs) == list(search(fast(temperature="auto"), "uw-so").needs)


@pytest.mark.parametrize(("tasks", "step"), [(2, 0.1), (3, 0.1), (3, 1e-6), (7, 0.1), (40, 0.1), (40, 0.001)])
def test_scalarization_finds_the_bowl_for_any_number_of_tasks(tasks, step):
    outcome = search(fast(tasks=tasks, scalarization={"step": step}), "scalarization")
    assert outcome.winner.weights["t0"] == pytest.approx(0.3, abs=0.02)
    assert epochs_trained(outcome) < 25 * 48
    for need in outcome.needs.values():
        weights = need.run.weights.values()
        assert min(weights) > 0 and sum(weights) == pytest.approx(1)
        if tasks <= 3:
            assert all(weight / step == pytest.approx(round(weight / step)) for weight in weights)


def test_scalarization_finds_a_heavy_task_that_its_loss_does_not_give_away():
    def scores(run, until):
        return bowl_score(replace(run, weights=None), until) + 100 * (run.weights["t3"] - 0.4) ** 2

    winner = search(fast(tasks=7), "scalarization", Assumed((1,) * 7, scores)).winner
    assert winner.weights["t3"] == pytest.approx(0.4, abs=0.05)


def test_a_weight_decay_that_starts_slowly_and_ends_best_wins():
    lag = {1e-3: (3, -2), 1e-2: (50, 50)}

    def scores(run, until):
        early, late = lag.get(run.weight_decay, (0, 0))
        return bowl_score(replace(run, weight_decay=0), until) + (early if until <= 12 else late)

    assert search(fast(), "ew", Assumed(scores=scores)).winner.weight_decay == 1e-3


def test_lines_follow_and_are_trained_in_full():
    outcome = search(fast(options={"dropout": 0.5}, lines={"dropout": [0, 0.1]}), "uw-so")
    assert [need.until for need in outcome.needs.values() if need.run.options] == [48, 48]


def test_a_baseline_is_raced_to_the_winner_of_exhaustive():
    raced, full = (
        strategy_of(study).run_baselines(["t0"], Assumed())["t0"] for study in (fast(), make_study())
    )
    assert raced.winner == full.winner and epochs_trained(raced) < 0.6 * epochs_trained(full)


def test_a_higher_rate_that_trails_but_gains_faster_wins():
    def scores(run, until):
        floor, height = {1e-4: (10, 20), 5e-4: (0, 90)}.get(run.lr, (60, 20))
        return floor + height * math.exp(-until / 14)

    assert scores(replace(search(fast(), "ew").winner, lr=5e-4), 24) > 10 + 20 * math.exp(-24 / 14)
    assert search(fast(), "ew", Assumed(scores=scores)).winner.lr == 5e-4


def test_a_decay_that_lags_until_late_is_finished_where_the_winner_had_time_to_spare():
    def scores(run, until):
        is_strong = run.weight_decay == 1e-2
        return bowl_score(replace(run, weight_decay=0), 0) + (
            0 if not is_strong else 20 if until < 40 else -5
        )

    assert search(fast(widen=False), "ew", Assumed(scores=scores)).winner.weight_decay == 1e-2


def without_decay(run):
    return bowl_score(replace(run, weight_decay=0), 0)


@pytest.mark.parametrize(("last_lead", "is_finished"), [(0, False), (0.5, False), (3, True)])
def test_a_decay_is_finished_only_if_its_lead_would_matter(last_lead, is_finished):
    def scores(run, until):
        lead = last_lead * until / 48 * (run.weight_decay == 1e-2)
        return without_decay(run) + 60 / until - lead

    outcome = search(fast(widen=False), "ew", Assumed(scores=scores))
    finished = {need.run.weight_decay for need in outcome.needs.values() if need.until == 48}
    assert (1e-2 in finished) == (outcome.winner.weight_decay == 1e-2) == is_finished


@pytest.mark.parametrize(("pace", "reached"), [(0, 34), (0.2, 34), (0.6, 48)])
def test_a_decay_that_holds_training_back_gets_its_chance_as_the_rate_falls(pace, reached):
    """As under SGD with a cosine schedule: it stalls from an eighth to halfway, while the winner levels off."""

    def scores(run, until):
        if run.weight_decay == 1e-2:
            return without_decay(run) + 60 / min(until, 6) + 2 - pace * max(0, until - 24)
        return without_decay(run) + 60 / until

    outcome = search(fast(widen=False), "ew", Assumed(scores=scores))
    assert [need.until for need in outcome.needs.values() if need.run.weight_decay == 1e-2] == [reached]
    assert (outcome.winner.weight_decay == 1e-2) == (reached == 48)


@pytest.mark.parametrize(
    "grid", [[0, 1e-5, 1e-4, 1e-3, 1e-2], [1e-5, 1e-4, 1e-3]], ids=["on the grid", "past it"]
)
def test_a_milder_decay_wins_where_the_strongest_helps_at_first_and_then_holds_training_back(grid):
    def scores(run, until):
        lead = {1e-2: 8 - until / 5, 1e-3: 3}.get(run.weight_decay, 0)
        return without_decay(run) + 60 / until - lead

    assert search(fast(weight_decay=grid), "ew", Assumed(scores=scores)).winner.weight_decay == 1e-3


def test_a_higher_rate_that_waits_on_a_plateau_at_the_first_rung_wins():
    def scores(run, until):
        if run.lr == 5e-4:
            return 48 - 2 * max(0, until - 13)
        return 70 - 8 * math.log(until + 8) + 40 * (run.lr != 1e-4)

    assert search(fast(), "ew", Assumed(scores=scores)).winner.lr == 5e-4


@pytest.mark.parametrize("method", ["ew", "uw-so", "scalarization"])
def test_effort_scales_the_cost(method):
    half, one, two = (epochs_trained(search(fast(tasks=3, effort=effort), method)) for effort in (0.5, 1, 2))
    assert half < 0.9 * one and 1.3 * one < two < 2.5 * one


def test_no_method_depends_on_the_others_or_on_its_place():
    def winners(methods):
        state = simulate(bowl_study(methods=methods, search={"strategy": "fast"}), noise(1))
        return {name: outcome.winner for name, outcome in state.methods.items()}

    assert winners(["uw-so", "ew"]).items() <= winners(["gls", "ew", "scalarization", "uw-so"]).items()


def raced_rates(baselines_best, methods_best):
    def error(run, epoch):
        return 1 + 9 / (epoch + 1) + math.log10(run.lr / (baselines_best if run.task else methods_best)) ** 2

    search = {"strategy": "fast", "lr": [1e-6, 1e-5, 1e-4, 1e-3, 1e-2]}
    outcome = simulate(bowl_study(methods=["ew"], epochs=20, search=search), error).methods["ew"]
    return outcome.winner.lr, {need.run.lr for need in outcome.needs.values()}


@pytest.mark.parametrize(
    ("best", "tried"), [(1e-5, {1e-6, 1e-5, 1e-4}), (1e-2, {1e-3, 1e-2, 0.1}), (0.1, {1e-2, 0.1, 1})]
)
def test_a_method_starts_at_the_baselines_rate_and_checks_its_own_neighbours(best, tried):
    assert raced_rates(best, best) == (best, tried)


@pytest.mark.parametrize(("baselines_best", "methods_best"), [(1e-6, 0.1), (0.1, 1e-6)])
def test_a_method_moves_on_from_the_baselines_rate_while_it_gains(baselines_best, methods_best):
    assert raced_rates(baselines_best, methods_best)[0] == methods_best


@pytest.mark.parametrize(
    "edit", [{"effort": 2}, {"widen": False}, {"lr": [1e-3, 1e-2]}, {"strategy": "paper"}]
)
def test_an_edited_study_has_the_winners_of_a_fresh_search(edit):
    first, second = (bowl_study(search={"strategy": "fast", **each}) for each in ({}, edit))
    kept = Record()
    before, edited, fresh = (
        simulate(first, noise(2), kept=kept),
        simulate(second, noise(2), kept=kept),
        simulate(second, noise(2)),
    )
    assert [each.winner for each in edited.outcomes()] == [each.winner for each in fresh.outcomes()]
    assert edited.needs.keys() == fresh.needs.keys() != before.needs.keys()


@pytest.mark.parametrize("method", ["ew", "uw-so", "scalarization"])
@pytest.mark.parametrize("epoch", [1, 8, 20, 48])
@pytest.mark.parametrize("highest_sound", [1e-4, 1e-5])
def test_a_lower_rate_wins_where_the_fastest_ones_diverge(method, epoch, highest_sound):
    evidence = Assumed(
        scores=lambda run, until: -until - math.log(run.lr),
        lost_at=lambda run: epoch if run.lr > highest_sound else math.inf,
    )
    winner = search(fast(), method, evidence).winner
    assert winner.lr <= highest_sound


@pytest.mark.parametrize("method", ["ew", "uw-so", "scalarization"])
@pytest.mark.parametrize("epoch", [1, 8, 48])
def test_there_is_no_winner_where_all_runs_are_lost(method, epoch):
    outcome = search(fast(), method, Assumed(lost_at=lambda run: epoch))
    assert outcome.done and outcome.winner is None


def test_only_a_winner_at_the_end_of_its_space_is_warned_of():
    def warnings(study, method, scores=bowl_score):
        return list(map(str, edges_of(study, method, search(study, method, Assumed(scores=scores)))))

    def preferring(value):
        return lambda run, until: bowl_score(replace(run, temperature=None, weights=None), until) + value(run)

    assert warnings(fast(), "uw-so") == warnings(fast(), "scalarization") == []
    [coldest] = warnings(fast(), "uw-so", preferring(lambda run: math.log(run.temperature)))
    assert "lowest" in coldest and "Widen" not in coldest and "grid's edge" not in coldest
    [hottest] = warnings(fast(temperature=[1, 2, 3], widen=False), "uw-so")
    assert "highest" in hottest and "Widen `search.temperature.grid`" in hottest
    [lightest] = warnings(fast(widen=False), "scalarization", preferring(lambda run: run.weights["t0"]))
    assert "weight of t0, 0.1," in lightest


@pytest.mark.parametrize("method", ["ew", "uw-so", "scalarization", "famo"])
@pytest.mark.parametrize("seed", range(3))
def test_the_plan_bounds_a_command_that_starts_again_after_a_pause(method, seed):
    problem = {"command": "train {lr} {log}", "metrics": {task: {"error": "min"} for task in "ab"}}
    study = fast(problem=problem, methods=[method], baseline={"from": "elsewhere"})
    outcome = search(study, method, Assumed(scores=lambda run, until: 9 * draw(seed, run.key) - until))
    trained = epochs_trained(outcome) + outcome.resumed.total()
    assert (
        epochs_trained(outcome)
        < trained
        <= epochs_by_role(strategy_of(study).cost(study.problem.metrics))["search"]
    )
