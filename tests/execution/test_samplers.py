"""Each of Optuna's samplers, and a user's, under `strategy: optuna` and in a plain study."""

import math
import sys
from dataclasses import replace
from statistics import fmean
from types import SimpleNamespace

import optuna
import pytest

import mtl_search
from mtl_search import InputError
from mtl_search.execution.driver.proposer import OptunaProposer
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import Bracket
from mtl_search.search.by_method import Baselines
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.search_space import SAMPLERS
from mtl_search.spec.study import Study
from mtl_search.store.record import read_record
from tests.support.searches import bowl_study, logged_epochs

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")

NAMES = ("lr", "weight_decay", "temperature")
RANGES = {name: {"low": 1, "high": 2} for name in NAMES}
LISTS = {"lr": [1.2, 1.8, 1.5], "weight_decay": [1.8, 0], "temperature": [1.1, 1.8, 2]}


def distance(settings):
    return sum((settings[name] - 1.8) ** 2 for name in NAMES)


class Climber(optuna.samplers.RandomSampler):
    """Keeps its best point in itself, and the size of its steps in the study."""

    def __init__(self, seed=None):
        super().__init__(seed)
        self.best = (math.inf, dict.fromkeys(NAMES, 1.2))

    def sample_independent(self, study, trial, name, distribution):
        step = self._rng.rng.normal(0, study.user_attrs.get("step", 0.3))
        return min(max(self.best[1][name] + step, 1), 2)

    def after_trial(self, study, trial, state, values):
        study.set_user_attr("step", 0.97 * study.user_attrs.get("step", 0.3))
        if values and values[0] < self.best[0]:
            self.best = (values[0], trial.params)


class Unseeded(Climber):
    def __init__(self):
        super().__init__()


class FailsLater(optuna.samplers.RandomSampler):
    def infer_relative_search_space(self, study, trial):
        return __import__("a_missing_package") if study.best_trials else {}


def search(folder, sampler, options=None, *, trials=64, seed=0, values=RANGES, score=distance, **more):
    """The settings that the strategy tries. With `resumes`, each cohort is asked of a new driver's proposer."""
    sampling = {"sampler": sampler, "options": options or {}, "trials": trials}
    section = {"strategy": "optuna", "optuna": sampling, "prune": {"methods": []}, **values}
    study = Study.model_validate(bowl_study(methods=["uw-so"], search=section, seed=seed))
    loaded = SimpleNamespace(study=study, folder=folder)
    proposer, recorded = OptunaProposer(loaded), list(more.get("recorded", []))

    def propose(request):
        if cohort := recorded[len(request.history) :][:8]:
            return [replace(request.space.start, **each) for each in cohort]
        return (OptunaProposer(loaded) if more.get("resumes") else proposer)(request)

    history = SimpleNamespace(
        propose=propose,
        decision=lambda question: None,
        has=lambda *_: True,
        can_rank=lambda run: True,
        score=lambda run, until: score(run.settings()),
    )
    strategy, bracket = strategy_of(study), Bracket(history)
    space = Space(study, strategy.methods()["uw-so"], ["a", "b"], None, widens=False, is_raced=False)
    strategy.tune(bracket, space, Baselines(None, []))
    return [run.settings() for run in bracket.runs()]


def plain(sampler, trials=64):
    study = optuna.create_study(sampler=sampler)
    study.optimize(lambda trial: distance({name: trial.suggest_float(name, 1, 2) for name in NAMES}), trials)
    return [trial.params for trial in study.trials]


def late_distance(searches):
    return fmean(distance(each) for tried in searches for each in tried[-16:])


def test_each_of_optunas_samplers_has_a_name():
    shipped = {name for name in optuna.samplers.__all__ if name.endswith("Sampler") and "Base" not in name}
    assert shipped <= {entry.partition(":")[2] for entry in SAMPLERS.values()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (optuna.samplers.TPESampler, {}),
        (optuna.samplers.CmaEsSampler, {}),
        (optuna.samplers.NSGAIISampler, {"population_size": 8}),
        (optuna.samplers.NSGAIIISampler, {"population_size": 8}),
        (Climber, {}),
    ],
)
def test_a_sampler_learns_as_in_a_plain_study(tmp_path, kind, options):
    name = f"{kind.__module__ if kind is Climber else 'optuna.samplers'}:{kind.__name__}"
    ours = [search(tmp_path, name, options, seed=seed) for seed in range(3)]
    theirs = [plain(kind(seed=seed, **options)) for seed in range(3)]
    # By chance it is 0.52. A plain study may repeat a good point, which ours never trains twice.
    distinct = [list({str(each): each for each in tried}.values()) for tried in theirs]
    assert late_distance(ours) < min(late_distance(distinct) + 0.1, 0.3)


def test_qmc_follows_its_sequence(tmp_path):
    ours, theirs = search(tmp_path, "qmc", trials=24, resumes=True), plain(optuna.samplers.QMCSampler(), 24)
    assert ours[1:] == [pytest.approx(each, abs=1e-3) for each in theirs[1:]]


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        ("CMA-ES", {}),
        ("cmaes", {"popsize": 11, "with_margin": True}),
        ("nsga-ii", {}),
        ("nsgaiii", {"population_size": 5}),
        ("qmc", {"scramble": True}),
        ("partialfixed", {"fixed_params": {"lr": 1.5}, "base_sampler": "cmaes"}),
        (f"{__name__}:Climber", {}),
    ],
)
def test_resumes_and_more_trials_change_no_run_though_some_diverge(tmp_path, sampler, options):
    def score(settings):
        return math.inf if settings["temperature"] > 1.7 else distance(settings)

    whole = search(tmp_path, sampler, options, trials=40, score=score)
    assert len(whole) == 40
    assert search(tmp_path, sampler, options, trials=35, score=score, resumes=True) == whole[:35]


@pytest.mark.parametrize("sampler", ["cmaes", "nsgaii", f"{__name__}:Unseeded"])
def test_a_sampler_learns_from_recorded_runs_that_it_would_not_draw_again(tmp_path, sampler):
    recorded = search(tmp_path, "random", trials=24, seed=1)
    tried = search(tmp_path, sampler, trials=80, recorded=recorded, resumes=True)
    assert tried[:24] == recorded and late_distance([tried]) < 0.3


@pytest.mark.parametrize("sampler", ["grid", "bruteforce", "nsgaii"])
@pytest.mark.parametrize("resumes", [False, True])
def test_lists_are_tried_once_each(tmp_path, sampler, resumes):
    tried = search(tmp_path, sampler, values=LISTS, resumes=resumes)
    assert len(tried) == len({tuple(each.values()) for each in tried}) == 18


def test_given_values_are_values_and_nothing_else_is_tried(tmp_path):
    grid = {"search_space": {"lr": [1.25, 1.5], "weight_decay": [0], "of_another_method": [1, 2]}}
    tried = search(tmp_path, "grid", grid, values=LISTS | {"lr": RANGES["lr"]})
    expected = [(lr, 0, temperature) for lr in (1.25, 1.5) for temperature in LISTS["temperature"]]
    assert sorted(tuple(each.values()) for each in tried) == expected
    fixed = {"fixed_params": {"weight_decay": 0}, "base_sampler": {"sampler": "random"}}
    tried = search(tmp_path, "partialfixed", fixed, values=LISTS)
    assert [each["weight_decay"] for each in tried] == [0] * 9


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        ("cmaes", {}, "pip install cmaes"),
        ("partialfixed", {"fixed_params": {}, "base_sampler": "cmaes"}, "pip install cmaes"),
        ("grid", {}, "lr, is not found in the given grid"),
        ("grid", {"search_space": {"lr": [1, 3]}}, "lr=3 is outside 1 to 2"),
        ("optuna.samplers:BaseGASampler", {}, "abstract"),
        (f"{__name__}:FailsLater", {}, "a_missing_package"),
    ],
)
def test_a_sampler_that_cannot_work_is_refused_before_any_score(
    tmp_path, monkeypatch, sampler, options, message
):
    monkeypatch.setitem(sys.modules, "cmaes", None)
    with pytest.raises(InputError, match=message):
        search(tmp_path, sampler, options, score=pytest.fail)


def test_a_sampler_that_suits_only_the_baselines_is_refused_before_they_train(tmp_path):
    section = {"strategy": "optuna", "optuna": {"sampler": "bruteforce"}, "lr": [1e-3], "weight_decay": 0}
    study = bowl_study(methods=["uw-so"], options={"log": str(tmp_path / "log")}, search=section)
    study["search"]["temperature"] = {"low": 1, "high": 9}
    with pytest.raises(InputError, match="search space will be infinite"):
        mtl_search.run(study, out=tmp_path / "out", workers=1, quiet=True)
    assert not (tmp_path / "log").exists()
    study["search"]["temperature"] = [1, 9]
    assert mtl_search.run(study, out=tmp_path / "out", workers=1, quiet=True)["finished"]


@pytest.mark.slow
def test_a_folder_that_goes_on_with_other_workers_has_the_runs_of_an_unbroken_search(tmp_path):
    def runs(out, trials, workers):
        sampling = {"sampler": "cmaes", "trials": trials, "cohort": 6}
        study = bowl_study(
            methods=["ew", "scalarization"],
            options={"log": str(tmp_path / f"{out}.log")},
            search={"strategy": "optuna", "optuna": sampling},
            baseline={task: {"error": 1} for task in "ab"},
            final_seeds=0,
        )
        mtl_search.run(study, out=tmp_path / out, workers=workers, quiet=True)
        return read_record(tmp_path / out / "record.db").runs.keys()

    assert runs("resumed", 12, 1) < runs("resumed", 24, 2) == runs("unbroken", 24, 1)
    assert set(logged_epochs(tmp_path / "resumed.log").values()) == {1}
