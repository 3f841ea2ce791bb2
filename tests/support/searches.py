"""Small studies on the bowl trainer, and ways to run them."""

import json
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

BOWL = Path(__file__).with_name("bowl.py")
COMMAND = [sys.executable, "-m", "mtl_search"]


def bowl_study(*, tasks=("a", "b"), options=None, search=None, **fields):
    """By default: 2 tasks x 4 baselines, then EW and UW-SO, with 8 epochs and a cut at 2."""
    return {
        "name": "bowl",
        "problem": {
            "trainer": f"{BOWL}:Bowl",
            "metrics": {task: {"error": "min"} for task in tasks},
            "options": {"tasks": list(tasks), **(options or {})},
        },
        "epochs": 8,
        "methods": ["ew", "uw-so"],
        "final_seeds": 2,
        "search": {
            "lr": [1e-3, 1e-4, 1e-5],
            "weight_decay": {"start": 1e-5, "grid": [1e-5, 1e-4]},
            "temperature": {"grid": [5, 10, 15, 20, 25], "refine_step": 1},
            **(search or {}),
        },
        **fields,
    }


def write_study(folder, study, name="study.yaml"):
    path = folder / name
    path.write_text(json.dumps(study, indent=1))
    return path


def cli(*arguments, status=0, **keywords):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=600, **keywords
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def faults_found(results):
    """The codes of the warnings, but for edges: a shrunk search may well end on one."""
    return {finding["code"] for finding in results["findings"]} - {"grid-edge"}


def logged_epochs(log):
    """How often each (run as JSON, epoch) was trained."""
    lines = [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []
    return Counter((json.dumps(line["run"], sort_keys=True), line["epoch"]) for line in lines)


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


@contextmanager
def optuna_storage(folder):
    import optuna

    storage = optuna.storages.RDBStorage(f"sqlite:///{folder / 'optuna.db'}")
    try:
        yield storage
    finally:
        storage.remove_session()
        storage.engine.dispose()


def optuna_trials(folder):
    """Each study's trials, as Optuna itself reads them."""
    import optuna

    with optuna_storage(folder) as storage:
        names = optuna.get_all_study_names(storage)
        return {name: optuna.load_study(study_name=name, storage=storage).trials for name in names}
