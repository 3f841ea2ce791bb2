import math
from itertools import product

import numpy as np
import pytest

import mtl_search
from mtl_search.search.axes.ladder import EQUAL_WEIGHTS, anchor
from tests.support.assumed import Assumed, make_study, search
from tests.support.searches import bowl_study, logged_epochs, optuna_trials, write_study

STRATEGIES = ["paper", "exhaustive", "fast"]


def test_the_probes_temperature_gives_equal_weights_in_float32():
    logits = 1 / (np.array([1e-7, 1.0, 1e9], np.float32) * np.float32(EQUAL_WEIGHTS))
    assert set(np.exp(logits - logits.max())) == {1}


def test_the_anchor_is_half_the_largest_inverse_loss():
    assert anchor(np.array([[1.0, 0.1]])) == 5


def test_one_epoch_of_crossing_or_exploding_losses_does_not_move_the_anchor():
    steady = np.tile([1.0, 0.1], (6, 1))
    for odd in ([0.5, 0.5], [1.0, 1e-9]):
        assert anchor(np.vstack([steady[:-1], odd])) == anchor(steady)


@pytest.mark.parametrize("losses", [[2.0], [2.0, 2.0], [0.0, 2.0], [-2.0, 2.0], [-2.0, -2.0]])
def test_odd_losses_still_give_an_anchor_of_their_own_scale(losses):
    assert 0.01 < anchor(np.array([losses])) < 2
    assert anchor(100 * np.array([losses])) == pytest.approx(anchor(np.array([losses])) / 100)


def scaled_bowl(scale):
    """As in UW-SO itself, only loss × temperature matters."""

    def scores(run, until):
        return (math.log10(run.lr) + 4) ** 2 + min(math.log(run.temperature * scale / 17) ** 2, 50) - until

    return Assumed((scale, 3 * scale), scores)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("scale", [0.01, 0.03, 100])
def test_scaling_the_losses_scales_every_temperature_inversely(strategy, scale):
    study = make_study(strategy=strategy, temperature="auto")
    plain, scaled = search(study, "uw-so", scaled_bowl(1)), search(study, "uw-so", scaled_bowl(scale))
    assert 17 / 1.26 < plain.winner.temperature < 17 * 1.26
    assert scaled.winner.temperature * scale == pytest.approx(plain.winner.temperature, rel=1e-10)
    for one, other in zip(plain.needs.values(), scaled.needs.values(), strict=True):
        expected = EQUAL_WEIGHTS if one.stage == "probe" else one.run.temperature / scale
        assert (other.run.lr, other.until) == (one.run.lr, one.until)
        assert other.run.temperature == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("strategy", "best"), [*product(["paper", "exhaustive"], [0.02, 300]), ("fast", 1.5), ("fast", 25)]
)
def test_the_search_goes_on_past_its_first_temperatures(strategy, best):
    evidence = Assumed(scores=lambda run, until: math.log(run.temperature / best) ** 2 - until)
    winner = search(make_study(strategy=strategy, temperature="auto"), "uw-so", evidence).winner
    assert best / 1.3 < winner.temperature < best * 1.3


def test_auto_leaves_other_methods_as_they_are():
    for method in ("ew", "scalarization"):
        assert list(search(make_study(temperature="auto"), method).needs) == list(
            search(make_study(), method).needs
        )


@pytest.mark.slow
def test_a_real_search_trains_each_epoch_once_and_shows_its_probes(tmp_path):
    log, out = tmp_path / "epochs.log", tmp_path / "out"
    fields = {"strategy": "fast", "temperature": "auto"}
    study = bowl_study(search=fields, options={"log": str(log)}, methods=["uw-so"], final_seeds=0)
    results = mtl_search.run(write_study(tmp_path, study), out=out, workers=2)
    assert 17 / 1.26 < results["methods"]["uw-so"]["best"]["temperature"] < 17 * 1.26
    trained = logged_epochs(log)
    assert set(trained.values()) == {1} and len(trained) == sum(results["epochs"].values())
    trials = optuna_trials(out)["bowl/uw-so"]
    assert [trial.state.name for trial in trials if trial.user_attrs["stage"] == "probe"] == ["PRUNED"]
    assert not any(trial.state.name == "RUNNING" for trial in trials)
