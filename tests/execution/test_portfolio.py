"""The portfolio in real folders, with workers."""

import json
import re
from collections import Counter

import pytest
from scipy.stats import ttest_ind

import mtl_search
from mtl_search import InputError, SearchError
from mtl_search.analysis.budget import pooled_test
from tests.support.searches import bowl_study, cli, logged_epochs, optuna_trials, write_study

EPOCHS = 8


def raced(tmp_path, *, options=None, budget=12, start=None, **fields):
    study = bowl_study(options={"log": str(tmp_path / "epochs.log"), **(options or {})}, **fields)
    if "final_seeds" not in fields:
        del study["final_seeds"]
    search = {"strategy": "portfolio", "budget": budget, "start": start or {"lr": 9e-4, "weight_decay": 0}}
    return {**study, "search": search | {"temperature": [8, 17, 40]}}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole")
    return path, mtl_search.run(raced(path), path / "out", workers=1, quiet=True)


def test_it_reads_back_and_shows_in_optuna(whole):
    path, results = whole
    assert results == mtl_search.results(path / "out")
    trained = logged_epochs(path / "epochs.log")
    assert (
        trained.total()
        == sum(results["epochs"].values())
        == results["budget"]["spent"] * EPOCHS
        <= 12 * EPOCHS
    )
    assert sum(map(len, optuna_trials(path / "out").values())) == len({run for run, _ in trained})
    assert not list((path / "out" / "checkpoints").glob("*"))


def test_the_gain_over_the_start_is_that_of_the_test_scores(whole):
    path, results = whole
    winner, gain = results["methods"][results["comparison"]["choice"]], results["budget"]["gain"]
    # The bowl's test error is twice its distance plus 0.9, and a hundredth for each seed.
    start = 2 * (0.9 + 0.954243**2 / 4 + 4 / 50) + (gain["start_seeds"] - 1) / 200
    expected = (
        100
        * (start - winner["test_metrics"]["a"]["error"]["mean"])
        / results["baseline"]["test"]["a"]["error"]
    )
    fall = 100 * (1 - winner["test_metrics"]["a"]["error"]["mean"] / start)
    assert (gain["points"], gain["tasks"]["a"]) == pytest.approx((expected, fall), rel=1e-4)
    assert results["budget"]["start"] == {"lr": 9e-4, "weight_decay": 0} and gain["exceeds_seed_noise"]
    said = " ".join(cli("results", path / "out").stdout.split())
    assert f"gains {expected:.2f} points of Δm over the start" in said and f"it gains a +{fall:.2f}%" in said


@pytest.mark.parametrize(("ours", "theirs"), [([1.0], [2.0, 2.5, 4.0]), ([1.0, 3.0], [2.0, 2.5, 9.0])])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_test_of_the_gain_is_students(ours, theirs):
    assert pooled_test(ours, theirs) == pytest.approx(ttest_ind(ours, theirs).pvalue)
    assert pooled_test([1.0], [2.0]) is None and pooled_test([1.0], [2.0, 2.0]) is None


@pytest.mark.slow
def test_more_workers_and_kills_change_nothing(whole, tmp_path):
    (marker := tmp_path / "kills").touch()
    fault = {"do": "kill-driver", "when": {"method": "uw-so"}, "epoch": 1, "marker": str(marker), "times": 1}
    study = write_study(tmp_path, raced(tmp_path, options={"faults": [fault]}))
    cli("run", study, "--out", tmp_path / "out", "--workers", 2, status=-9)
    assert mtl_search.run(study, tmp_path / "out", workers=3, quiet=True) == whole[1]


@pytest.mark.slow
def test_a_raised_budget_and_then_a_new_goal_train_no_epoch_twice(tmp_path):
    first = mtl_search.run(raced(tmp_path, budget=3), tmp_path / "out", workers=1, quiet=True)
    assert "cannot tell" in cli("results", tmp_path / "out").stdout or first["budget"]["gain"]["is_start"]
    cli("export", tmp_path / "out")
    for edit in ("search.budget=14", "goal.importance.a=3"):
        cli("resume", tmp_path / "out", "--set", edit, "--workers", 1)
    trained = logged_epochs(tmp_path / "epochs.log")
    assert set(trained.values()) == {1} and 8 * EPOCHS < trained.total() <= 14 * EPOCHS
    assert (
        mtl_search.results(tmp_path / "out")["budget"]["gain"]["points"] > first["budget"]["gain"]["points"]
    )


@pytest.mark.slow
def test_an_edit_that_a_spent_budget_cannot_pay_for_is_refused_and_the_advice_works(tmp_path):
    fault = {"do": "diverge", "when": {"lr": 9e-4, "task": None}}
    study = raced(tmp_path, budget=4, options={"faults": [fault]})
    before = mtl_search.run(study, tmp_path / "out", workers=1, quiet=True)["comparison"]["choice"]
    cli("resume", tmp_path / "out", "--set", "goal.limits.a=50", "--workers", 1)
    said = cli(
        "resume", tmp_path / "out", "--set", "baseline=train", "--set", "search.budget=4.5", status=2
    ).stderr
    assert before and mtl_search.results(tmp_path / "out")["comparison"]["choice"] == before
    budget = re.search(r"Raise the budget to (\d+)", said)[1]
    cli(
        "resume",
        tmp_path / "out",
        "--set",
        "baseline=train",
        "--set",
        f"search.budget={budget}",
        "--workers",
        1,
    )


def test_it_starts_from_an_earlier_winner(whole, tmp_path):
    path, earlier = whole
    study = raced(tmp_path, budget=4, start={"from": str(path / "out")})
    budget = mtl_search.run(study, tmp_path / "out", workers=1, quiet=True)["budget"]
    assert budget["start"] == earlier["methods"][earlier["comparison"]["choice"]]["best"]
    assert budget["start_method"] == earlier["comparison"]["choice"]
    with pytest.raises(InputError, match=r"search\.start\.from.*is not a search folder"):
        mtl_search.run(raced(tmp_path, start={"from": str(tmp_path)}), tmp_path / "other")


@pytest.mark.slow
def test_a_time_too_short_for_one_run_says_what_to_raise_it_to(tmp_path):
    study = raced(tmp_path, budget="0.2s", options={"pause": 0.03})
    with pytest.raises(SearchError, match=r"--set (search\.budget=1m)"):
        mtl_search.run(study, tmp_path / "out", workers=1, quiet=True)
    assert logged_epochs(tmp_path / "epochs.log").total() == 2
    study["search"]["budget"] = "2s"
    assert mtl_search.run(study, tmp_path / "out", workers=1, quiet=True)["comparison"]["choice"]


@pytest.mark.slow
def test_a_crashed_method_is_left_behind_and_can_be_retried(tmp_path):
    (marker := tmp_path / "broken").touch()
    fault = {"do": "raise", "when": {"method": "uw-so"}, "marker": str(marker)}
    study = raced(tmp_path, options={"faults": [fault]}, execution={"retries": 0})
    results = mtl_search.run(study, tmp_path / "out", workers=1, quiet=True)
    assert results["comparison"]["choice"] == "ew" and "winner-in-doubt" in str(results["findings"])
    marker.unlink()
    assert "in a larger budget" in str(results["warnings"])
    study["search"]["budget"] = 18
    results = mtl_search.run(study, tmp_path / "out", workers=1, quiet=True, retry_failed=True)
    methods = Counter(json.loads(run)["method"] for run, _ in logged_epochs(tmp_path / "epochs.log"))
    assert methods["uw-so"] and methods.total() <= 18 * EPOCHS and not results["failed"]
