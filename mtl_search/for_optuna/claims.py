"""Which trial has which point. It is all in the storage, so that threads, processes and resumed studies agree."""

import os
import socket
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

import psutil
from optuna.exceptions import UpdateFinishedTrialError
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

_CLAIM, _OWNER, _ALIVE, _INTERRUPTED = (
    f"mtl_search:{name}" for name in ("claim", "owner", "alive", "interrupted")
)
_BEATS_IN_PATIENCE = 10
_SECONDS_TO_FIRST_BEAT = 10.0


class Claim(NamedTuple):
    """`step` counts stages and refinements. `centre` is the trial that a refinement is around."""

    step: int
    point: dict[str, Any]
    may_be_cut: bool
    centre: int | None


def claim_of(trial: FrozenTrial) -> Claim | None:
    stored = trial.system_attrs.get(_CLAIM)
    return Claim(*stored) if stored else None


def save(study: Study, trial: FrozenTrial, claim: Claim) -> None:
    _write(study, trial, _CLAIM, list(claim))


def start_heartbeat(study: Study, trial: FrozenTrial, patience: float) -> threading.Event:
    """Record this thread as the trial's owner, and show that it lives until the returned event is set."""
    _write(study, trial, _OWNER, _this_thread())
    _write(study, trial, _ALIVE, time.time())
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(patience / _BEATS_IN_PATIENCE):
            try:
                _write(study, trial, _ALIVE, time.time())
            except UpdateFinishedTrialError:
                return
            except Exception:  # a busy database, which the next beat may reach
                continue

    threading.Thread(target=beat, name="mtl-search-heartbeat", daemon=True).start()
    return ended


def is_of_this_thread(trial: FrozenTrial) -> bool:
    return bool(trial.system_attrs.get(_OWNER) == _this_thread())


def may_yet_claim(trial: FrozenTrial) -> bool:
    """Whether a running trial has still to choose its point."""
    if trial.state != TrialState.RUNNING or claim_of(trial) or "fixed_params" in trial.system_attrs:
        return False
    started = trial.datetime_start.timestamp() if trial.datetime_start else 0.0
    return _OWNER in trial.system_attrs or abs(time.time() - started) < _SECONDS_TO_FIRST_BEAT


def was_interrupted(trial: FrozenTrial) -> bool:
    return _INTERRUPTED in trial.system_attrs


def fail_stale_trials(study: Study, patience: float) -> None:
    """A killed process leaves its trial running for ever."""
    for trial in study.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
        if _OWNER in trial.system_attrs and not _is_alive(trial, patience):
            with suppress(UpdateFinishedTrialError):
                _write(study, trial, _INTERRUPTED, True)
                study._storage.set_trial_state_values(trial._trial_id, TrialState.FAIL)


def _is_alive(trial: FrozenTrial, patience: float) -> bool:
    machine, pid, started, _ = trial.system_attrs[_OWNER]
    if machine != _this_thread()[0]:
        return bool(time.time() - trial.system_attrs.get(_ALIVE, 0.0) < patience)
    try:
        process = psutil.Process(pid)
        return _start_of(process) == started and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _this_thread() -> list[Any]:
    # Containers on one host may share its name, and each numbers its own processes.
    machine = socket.gethostname()
    with suppress(OSError):
        machine += os.readlink("/proc/self/ns/pid")  # noqa: PTH115
    return [machine, os.getpid(), _start_of(psutil.Process()), threading.get_ident()]


def _start_of(process: psutil.Process) -> int:
    """When it started, counted from the boot so that setting the clock does not change it."""
    return round(100 * (process.create_time() - psutil.boot_time()))


def _write(study: Study, trial: FrozenTrial, name: str, value: Any) -> None:
    # Optuna has no public call for this. Its own samplers keep their state in the same way.
    study._storage.set_trial_system_attr(trial._trial_id, name, value)
