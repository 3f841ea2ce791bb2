"""Which trial has which point. It is all in the storage, so that threads, processes and later sittings agree."""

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
_SECONDS_TO_ANNOUNCE = 10.0


class Claim(NamedTuple):
    """`step` counts stages and refinements. `centre` is the trial that a refinement is around."""

    step: int
    point: dict[str, Any]
    may_be_cut: bool
    centre: int | None


def claim_of(trial: FrozenTrial) -> Claim | None:
    stored = trial.system_attrs.get(_CLAIM)
    return Claim(*stored) if stored else None


def stake(study: Study, trial: FrozenTrial, claim: Claim) -> None:
    _write(study, trial, _CLAIM, list(claim))


def announce(study: Study, trial: FrozenTrial, patience: float) -> threading.Event:
    """Say whose the trial is, and that its owner lives until the event is set."""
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
    if trial.state != TrialState.RUNNING or claim_of(trial) or "fixed_params" in trial.system_attrs:
        return False
    started = trial.datetime_start.timestamp() if trial.datetime_start else 0.0
    return _OWNER in trial.system_attrs or abs(time.time() - started) < _SECONDS_TO_ANNOUNCE


def was_interrupted(trial: FrozenTrial) -> bool:
    return _INTERRUPTED in trial.system_attrs


def fail_the_dead(study: Study, patience: float) -> None:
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
    """From the boot, since setting the clock moves both."""
    return round(100 * (process.create_time() - psutil.boot_time()))


def _write(study: Study, trial: FrozenTrial, name: str, value: Any) -> None:
    # Optuna's own samplers keep their state in this way, and there is no other.
    study._storage.set_trial_system_attr(trial._trial_id, name, value)
