import math
import multiprocessing
import pickle
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import optuna
import pytest
from optuna.trial import TrialState

from mtl_search import CohortPruner, LineSearchSampler, RunConfig
from mtl_search.for_optuna import claims
from tests.support.bowl import distance
from tests.support.searches import bowl_study, wait_until
from tests.support.simulation import simulate

RATES, TEMPERATURES, DECAYS = [1e-5, 1e-4, 1e-3], [5, 10, 15, 20, 25], [0, 1e-5, 1e-4, 1e-3]
POINTS = 3 * 5 + 8 + 3
WINNER = {"lr": 1e-4, "temperature": 17, "weight_decay": 1e-4}


def paper_sampler(**more):
    stages = [{"lr": RATES, "temperature": TEMPERATURES}, {"weight_decay": DECAYS}]
    return LineSearchSampler(stages, start={"weight_decay": 1e-5}, refine={"temperature": 1}, **more)


def error(run, epoch):
    """Weight decay slows the start, so a cut would lose the best one."""
    return 1 + distance(run) + (1 + 5 * (run.weight_decay > 1e-5) * (epoch < 4)) / (epoch + 1)


def objective(trial, sign=1):
    settings = {
        "lr": trial.suggest_float("lr", 1e-6, 1, log=True),
        "temperature": trial.suggest_float("temperature", 1, 100),
        "weight_decay": trial.suggest_categorical("weight_decay", DECAYS),
    }
    run = RunConfig(method="uw-so", seed=0, epochs=8, **settings)
    for epoch in range(8):
        trial.report(sign * error(run, epoch), epoch)
        if trial.should_prune():
            raise optuna.TrialPruned
    return sign * error(run, 7)


def new_study(sampler=None, **more):
    return optuna.create_study(sampler=sampler or paper_sampler(), pruner=CohortPruner(epochs=8), **more)


def points(study, *states):
    trials = study.get_trials(states=states or (TrialState.COMPLETE, TrialState.PRUNED))
    return Counter(tuple(sorted(trial.params.items())) for trial in trials if trial.params)


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_tries_the_points_of_our_own_search_finds_its_winner_and_ends(direction, sign):
    search = {"lr": RATES, "temperature": TEMPERATURES, "weight_decay": DECAYS}
    ones = {"a": {"error": 1}, "b": {"error": 1}}
    ours = simulate(bowl_study(methods=["uw-so"], baseline=ones, final_seeds=0, search=search), error)
    study = new_study(direction=direction)
    study.optimize(lambda trial: objective(trial, sign))
    assert study.best_params == ours.methods["uw-so"].winner.settings() == WINNER
    assert points(study) == Counter(
        tuple(sorted(each.run.settings().items())) for each in ours.records.values()
    )
    assert len(study.trials) == POINTS and points(study, TrialState.PRUNED)


def test_threads_share_the_points():
    study = new_study()
    study.optimize(lambda trial: time.sleep(0.01) or objective(trial), n_jobs=4)
    assert study.best_params == WINNER and list(points(study).values()) == [1] * POINTS


def test_a_finished_study_trains_nothing_more():
    study = new_study(pickle.loads(pickle.dumps(paper_sampler())))
    for _ in range(2):
        study.optimize(objective)
    assert list(points(study).values()) == [1] * POINTS


PROCESS = """
import os, signal, sys, optuna
from tests.for_optuna.test_sampler import CohortPruner, objective, paper_sampler

def dying(trial):
    try:
        return objective(trial)
    finally:  # also if faster processes have got it pruned
        if trial.number == int(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)

study = optuna.load_study(study_name="s", storage=sys.argv[1], sampler=paper_sampler(), pruner=CohortPruner(epochs=8))
study.optimize(dying)
"""


@pytest.mark.slow
def test_processes_share_a_storage_and_repeat_only_the_point_of_one_that_is_killed(tmp_path):
    url = f"sqlite:///{tmp_path}/optuna.db"
    storage = optuna.storages.RDBStorage(url)
    study = new_study(storage=storage, study_name="s")
    command = [sys.executable, "-c", PROCESS, url, "0"]
    processes = [subprocess.Popen(command, cwd=Path(__file__).parents[2]) for _ in range(3)]
    assert sorted(process.wait(300) for process in processes) == [-9, 0, 0]
    assert study.best_params == WINNER and list(points(study).values()) == [1] * POINTS
    assert list(points(study, TrialState.FAIL).values()) == [1] and not points(study, TrialState.RUNNING)
    storage.engine.dispose()


def test_a_point_on_a_machine_that_fell_silent_is_tried_again():
    study = new_study(paper_sampler(patience=0.3))
    (trial := study.ask()).suggest_float("lr", 1e-6, 1, log=True)
    claims._write(study, trial, claims._OWNER, ["another machine", 1, 1, 1])
    study.sampler._heartbeats[trial._trial_id].set()
    study.optimize(objective)
    assert list(points(study).values()) == [1] * POINTS and study.trials[0].state == TrialState.FAIL


def test_ctrl_c_repeats_its_point_and_a_point_that_always_fails_is_given_up():
    def interrupted(trial):
        objective(trial)
        raise KeyboardInterrupt

    def failing(trial):
        return 1 / (trial.suggest_float("lr", 1e-6, 1, log=True) != 1e-3) * objective(trial)

    study = new_study()
    with pytest.raises(KeyboardInterrupt):
        study.optimize(interrupted)
    study.optimize(failing, catch=[ZeroDivisionError])
    assert study.trials[1].params == study.trials[0].params and study.best_params == WINNER
    assert sum(points(study, TrialState.FAIL).values()) == 1 + 2 * len(TEMPERATURES)


def test_any_names_and_kinds_of_parameter_are_refined_within_their_bounds():
    def cost(trial):
        depth, shift = trial.suggest_int("depth", 2, 20), trial.suggest_float("shift", -9, 9)
        return (
            abs(depth - 3) + abs(shift + 0.5) + (trial.suggest_categorical("act", ["relu", None]) is not None)
        )

    stages = [{"depth": [2, 6, 10]}, {"shift": [-2, 0, 2], "act": ["relu", None]}]
    study = new_study(
        LineSearchSampler(stages, start={"shift": 0, "act": "relu"}, refine={"depth": 1, "shift": 0.5})
    )
    study.optimize(cost)
    assert (
        study.best_params == {"depth": 3, "shift": -0.5, "act": None}
        and type(study.best_params["depth"]) is int
    )


def test_asking_past_a_stage_that_only_this_thread_can_end_says_so():
    study = new_study(LineSearchSampler([{"x": [1]}, {"x": [2]}]))
    first = study.ask()
    first.suggest_int("x", 0, 9)
    with pytest.raises(RuntimeError, match="Tell its trials"):
        study.ask().suggest_int("x", 0, 9)
    study.tell(first, 1)
    assert study.ask().suggest_int("x", 0, 9) == 2


def two_stages(journal=None):
    storage = journal and optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(journal))
    sampler = LineSearchSampler([{"x": [1, 2]}, {"y": [0, 1]}], start={"y": 0})
    return new_study(sampler, storage=storage, study_name="s", load_if_exists=True)


def suggest(trial):
    return trial.suggest_int("x", 0, 9), trial.suggest_int("y", 0, 9)


def launch(journal, suggests=True):
    """Ask in a process that then ends."""

    def ask():
        trial = two_stages(journal).ask()
        return suggests and suggest(trial)

    (process := multiprocessing.get_context("fork").Process(target=ask, daemon=True)).start()
    process.join(60)
    assert process.exitcode == 0


def test_trials_outlive_the_processes_that_asked_for_them(tmp_path):
    journal = str(tmp_path / "journal")
    for suggests in (True, False, True):
        launch(journal, suggests)
    study = two_stages(journal)
    with pytest.raises(RuntimeError, match=r"Tell its trials \[0, 2\]"):
        suggest(study.ask())
    study.tell(0, 5.0)
    study.tell(2, state=TrialState.FAIL)
    launch(journal)
    study.tell(4, 3.0)
    launch(journal)
    study.tell(5, 1.0)
    tried = [tuple(each.params.values()) for each in study.trials if each.params]
    assert tried == [(1, 0), (2, 0), (2, 0), (2, 1)]


def test_optimize_waits_for_a_trial_that_is_told_from_elsewhere(tmp_path, caplog):
    launch(journal := str(tmp_path / "journal"))
    study = two_stages(journal)
    worker = threading.Thread(target=study.optimize, args=[lambda trial: sum(suggest(trial))], daemon=True)
    worker.start()
    wait_until(lambda: "Tell its trials [0]" in caplog.text)
    two_stages(journal).tell(0, 9.0)
    worker.join(60)
    assert [tuple(each.params.values()) for each in study.trials] == [(1, 0), (2, 0), (2, 1)]


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("is_waiting_already", [False, True])
def test_a_stage_ends_only_with_the_result_of_optunas_retry(tmp_path, is_waiting_already):
    launch(journal := str(tmp_path / "journal"))
    study, retry = two_stages(journal), optuna.storages.RetryHeartbeatStaleTrialCallback()
    suggest(second := study.ask())
    study.tell(second, 5.0)
    waiting = study.ask() if is_waiting_already else None
    retry(study, study.tell(0, state=TrialState.FAIL))
    assert suggest(trial := waiting or study.ask()) == (1, 0)
    assert retry.retry_history(study.tell(trial, 1.0)) == [0]
    study.optimize(lambda trial: sum(suggest(trial)))
    assert points(study) == Counter((("x", x), ("y", y)) for x, y in [(1, 0), (2, 0), (1, 1)])
    assert all(each.state.is_finished() for each in study.trials)


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning", "ignore:Heartbeat of storage")
def test_a_point_is_not_taken_between_its_failure_and_optunas_retry(tmp_path, monkeypatch):
    retry = optuna.storages.RetryHeartbeatStaleTrialCallback()
    storage = optuna.storages.RDBStorage(
        f"sqlite:///{tmp_path}/optuna.db", heartbeat_interval=60, heartbeat_stale_trial_callback=retry
    )
    study = new_study(LineSearchSampler([{"x": [1, 2], "y": [0]}]), storage=storage)
    suggest(study.ask())
    other = study.ask()
    failed = study.tell(0, state=TrialState.FAIL)
    monkeypatch.setattr(claims, "_SECONDS_TO_RETRY", 600)
    monkeypatch.setattr(time, "sleep", lambda seconds: retry(study, failed))
    assert [suggest(other), suggest(study.ask())] == [(2, 0), (1, 0)]
    storage.engine.dispose()


@pytest.mark.parametrize(
    ("stages", "more", "message"),
    [
        ({"x": [1]}, {}, "a list of grids"),
        ([{"x": []}], {}, "needs a list"),
        ([{"x": [math.nan]}], {}, "needs a list"),
        ([{"x": [1]}, {"y": [1]}], {}, "`start` needs a value for 'y'"),
        ([{"x": ["a"]}], {"refine": {"x": 1}}, "with numbers"),
        ([{"y": [1]}], {}, "asks for 'x'"),
        ([{"x": [11]}], {}, "outside the objective's"),
    ],
)
def test_a_mistake_is_named(stages, more, message):
    with pytest.raises(ValueError, match=message):
        new_study(LineSearchSampler(stages, **more)).optimize(lambda trial: trial.suggest_int("x", 0, 9))


@pytest.mark.slow
def test_the_example_runs_to_its_end(tmp_path):
    script = (Path(__file__).parents[2] / "examples/optuna_study/search.py").read_text()
    shrunk = script.replace("EPOCHS = 12", "EPOCHS = 4").replace("pairs=1024", "pairs=64")
    done = subprocess.run([sys.executable, "-c", shrunk], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "'temperature'" in done.stdout and "pruned" in done.stderr, done.stderr
