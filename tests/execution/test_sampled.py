"""`strategy: optuna`."""

import json
import math

import optuna
import pytest

import mtl_search
from mtl_search import InputError
from mtl_search.store.record import read_record
from tests.support.faults import driver, kill, outcome, wait_for_epochs
from tests.support.searches import bowl_study, cli, logged_epochs, optuna_storage, write_study

RANGES = {
    "strategy": "optuna",
    "lr": {"low": 1e-6, "high": 1e-1, "log": True},
    "weight_decay": {"low": 1e-7, "high": 1e-1, "log": True},
    "temperature": {"low": 1, "high": 100, "log": True},
    "lines": {"dropout": {"low": 0, "high": 0.5}},
}


def sampled(options=None, methods=("uw-so",), search=None, **sampling):
    search = {**RANGES, "optuna": {"trials": 12, "cohort": 5, **sampling}, **(search or {})}
    return bowl_study(methods=list(methods), options={"dropout": 0.3, **(options or {})}, search=search)


def run(study, out, workers=2):
    return mtl_search.run(study, out=out, workers=workers, quiet=True)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    run(sampled(), folder, workers=1)
    return folder


@pytest.mark.slow
def test_methods_and_baselines_get_their_trials_in_cohorts_as_the_plan_says(alone, tmp_path):
    found, trials = outcome(alone)
    tuning = 2 * (5 * 2 + 2 * 6) + 2 * 8
    assert found["epochs"] == {"baseline": 2 * (tuning + 2 * 8), "search": tuning, "final": 2 * 8}
    assert (
        json.loads(cli("plan", write_study(tmp_path, sampled()), "--json").stdout)["epochs"]
        == found["epochs"]
    )
    assert len(trials["bowl/uw-so"]) == len(trials["bowl/single-task/a"]) == 12
    assert list(found["methods"]["uw-so"]["best"]) == ["lr", "weight_decay", "temperature", "dropout"]


@pytest.mark.slow
def test_more_workers_and_kills_change_nothing(alone, tmp_path):
    log, out = tmp_path / "log", tmp_path / "out"
    study = write_study(tmp_path, sampled({"log": str(log), "pause": 0.01}))
    for epochs in (25, 60):
        with driver(study, out) as process:
            wait_for_epochs(log, epochs, process)
            kill(process, "everyone")
        assert not mtl_search.results(out)["finished"]
    run(study, out, workers=3)
    assert outcome(out) == outcome(alone)


@pytest.mark.slow
def test_raising_trials_goes_on_from_where_it_was(alone, tmp_path):
    options = {"log": str(tmp_path / "log")}
    run(sampled(options, trials=7) | {"final_seeds": 0}, tmp_path / "out")
    found = run(sampled(options), tmp_path / "out")
    assert found["baseline"] == mtl_search.results(alone)["baseline"]
    assert set(logged_epochs(tmp_path / "log").values()) == {1}
    assert found["methods"]["uw-so"]["candidates"] == 12


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["tpe", "gp"])
def test_a_sampler_learns_from_the_cohorts_before(tmp_path, sampler):
    study = sampled(methods=["ew"], search={"weight_decay": 0, "lines": {}}, sampler=sampler, trials=30)
    run(study | {"baseline": {task: {"error": 1} for task in "ab"}, "final_seeds": 0}, tmp_path)
    misses = [abs(math.log10(each.run.lr) + 4) for each in read_record(tmp_path / "record.db").runs.values()]
    # Drawn at random, the median miss is 1.25 decades.
    assert sorted(misses[15:])[7] < 0.8


OWN = """
import optuna

class Lowest(optuna.samplers.RandomSampler):
    def __init__(self, name):
        super().__init__()
        self.name = name

    def sample_independent(self, study, trial, name, distribution):
        return distribution.low if name == self.name else super().sample_independent(study, trial, name, distribution)
"""


@pytest.mark.slow
def test_an_unseeded_sampler_of_ones_own_is_asked_once_for_any_kind_of_axis(tmp_path):
    (tmp_path / "lowest.py").write_text(OWN)
    methods = [
        "scalarization",
        {"name": "mine", "grid": {"shape": [[1], [2, 3]], "alpha": {"low": 1, "high": 2}}},
    ]
    study = write_study(tmp_path, sampled(methods=methods, sampler="lowest.py:Lowest"))
    cli("run", study, "--out", tmp_path / "out", "--set", "search.optuna.options={name: lr}")
    found = mtl_search.results(tmp_path / "out")
    assert found["finished"] and "range-edge" in {each["code"] for each in found["findings"]}
    assert sum(found["methods"]["scalarization"]["best"]["weights"].values()) == pytest.approx(1, abs=0.01)
    best = found["methods"]["mine"]["best"]
    assert best["lr"] == 1e-6 and best["shape"] in ([1], [2, 3]) and 1 <= best["alpha"] <= 2
    cli("resume", tmp_path / "out")
    assert mtl_search.results(tmp_path / "out") == found
    cli("report", tmp_path / "out")


def test_lists_are_choices_and_the_search_ends_when_all_are_tried(tmp_path):
    search = {"lr": [1e-3, 1e-4], "weight_decay": [0, 1e-4, 1e-2], "lines": {}}
    found = run(sampled(methods=["ew"], search=search), tmp_path)["methods"]["ew"]
    assert (found["candidates"], found["best"]) == (6, {"lr": 1e-4, "weight_decay": 1e-4})


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        ("tep", "unknown sampler"),
        ("json:JSONDecoder", "must be a subclass"),
        ("optuna.samplers:Nothing", "has no"),
    ],
)
def test_a_bad_sampler_is_refused_before_any_training(tmp_path, sampler, message):
    with pytest.raises(InputError, match=message):
        run(sampled({"log": str(tmp_path / "log")}, sampler=sampler), tmp_path / "out")
    assert not (tmp_path / "log").exists()


def test_optuna_can_rate_the_importance_of_each_param(alone):
    with optuna_storage(alone) as storage:
        rated = optuna.importance.get_param_importances(
            optuna.load_study(study_name="bowl/uw-so", storage=storage)
        )
    assert rated.keys() == {"lr", "weight_decay", "temperature", "dropout"}
