"""Which trial has which point. It is all in the storage, so that threads, processes and resumed studies agree."""

import os
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import psutil
from optuna.exceptions import UpdateFinishedTrialError
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

_CLAIM, _OWNER, _ALIVE, _INTERRUPTED, _REFUSED = (
    f"mtl_search:{name}" for name in ("claim", "owner", "alive", "interrupted", "refused")
)
_BEATS_IN_PATIENCE = 10
_SECONDS_TO_FIRST_BEAT = 10.0
_SECONDS_TO_RETRY = 5.0


class Claim(NamedTuple):
    """`step` counts stages and refinements. `centre` is the trial that a refinement is around."""

    step: int
    point: dict[str, Any]
    may_be_cut: bool
    centre: int | None


class _Owner(NamedTuple):
    """The thread that began a trial. One that it only asked for, outside `Study.optimize`, may outlive it."""

    machine: str
    pid: int
    started: int
    thread: int
    trial: int | None = None
    only_asked: bool = False


def claim_of(trial: FrozenTrial) -> Claim | None:
    stored = trial.system_attrs.get(_CLAIM)
    return Claim(*stored) if stored else None


def save(study: Study, trial: FrozenTrial, claim: Claim) -> None:
    _write(study, trial, _CLAIM, list(claim))


def set_refused(study: Study, trial: FrozenTrial, is_refused: bool) -> None:
    """A trial that was refused a point stays running, and later ones must not wait for it to choose."""
    _write(study, trial, _REFUSED, is_refused)


def take_over(study: Study, trial: FrozenTrial, retry: FrozenTrial) -> Claim | None:
    """Take the point of a trial that Optuna's retry callback left waiting. None if another was quicker."""
    claim = claim_of(retry)
    with suppress(UpdateFinishedTrialError):
        if claim and study._storage.set_trial_state_values(retry._trial_id, TrialState.RUNNING):
            for name in retry.system_attrs.keys() & {_CLAIM, "failed_trial", "retry_history"}:
                _write(study, trial, name, retry.system_attrs[name])
            _interrupt(study, retry)
            return claim
    return None


def may_yet_be_retried(study: Study, trials: Sequence[FrozenTrial]) -> bool:
    """Whether a trial has only just failed. Optuna's callback adds its retry a moment later."""
    if getattr(study._storage, "get_heartbeat_stale_trial_callback", lambda: None)() is None:
        return False
    retried = {number for each in trials for number in each.system_attrs.get("retry_history", ())}
    return any(
        each.datetime_complete and abs(time.time() - each.datetime_complete.timestamp()) < _SECONDS_TO_RETRY
        for each in trials
        if each.state == TrialState.FAIL and each.number not in retried and not was_interrupted(each)
    )


def is_optimizing(study: Study) -> bool:
    """False under ask and tell."""
    return study._thread_local.in_optimize_loop


def start_heartbeat(study: Study, trial: FrozenTrial, patience: float) -> threading.Event:
    """Record this thread as the trial's owner, and show that it lives until the returned event is set."""
    _write(study, trial, _OWNER, [*_this_thread(), trial.number, not is_optimizing(study)])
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
    return (owner := _owner_of(trial)) is not None and owner[:4] == _this_thread()


def awaits_telling(trial: FrozenTrial, patience: float) -> bool:
    """Whether the process that asked for the trial has ended, and left it to another."""
    owner = _owner_of(trial)
    return owner is not None and owner.only_asked and not _is_alive(trial, owner, patience)


def may_yet_claim(trial: FrozenTrial, patience: float) -> bool:
    """Whether a running trial has still to choose its point."""
    if trial.state != TrialState.RUNNING or claim_of(trial) or "fixed_params" in trial.system_attrs:
        return False
    if owner := _owner_of(trial):
        return not trial.system_attrs.get(_REFUSED) and _is_alive(trial, owner, patience)
    started = trial.datetime_start.timestamp() if trial.datetime_start else 0.0
    return abs(time.time() - started) < _SECONDS_TO_FIRST_BEAT


def was_interrupted(trial: FrozenTrial) -> bool:
    return _INTERRUPTED in trial.system_attrs


def fail_stale_trials(study: Study, patience: float) -> None:
    """A killed process leaves its trial running for ever."""
    for trial in study.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
        if (owner := _owner_of(trial)) and not owner.only_asked and not _is_alive(trial, owner, patience):
            with suppress(UpdateFinishedTrialError):
                _interrupt(study, trial)


def _interrupt(study: Study, trial: FrozenTrial) -> None:
    _write(study, trial, _INTERRUPTED, True)
    study._storage.set_trial_state_values(trial._trial_id, TrialState.FAIL)


def _owner_of(trial: FrozenTrial) -> _Owner | None:
    """A retry begins as a copy of the dead trial, whose owner is not its own."""
    owner = _Owner(*stored) if (stored := trial.system_attrs.get(_OWNER)) else None
    return owner if owner and owner.trial in (None, trial.number) else None


def _is_alive(trial: FrozenTrial, owner: _Owner, patience: float) -> bool:
    if owner.machine != _this_thread()[0]:
        return bool(time.time() - trial.system_attrs.get(_ALIVE, 0.0) < patience)
    try:
        process = psutil.Process(owner.pid)
        return _start_of(process) == owner.started and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _this_thread() -> tuple[str, int, int, int]:
    # Containers on one host may share its name, and each numbers its own processes.
    machine = socket.gethostname()
    with suppress(OSError):
        machine += os.readlink("/proc/self/ns/pid")  # noqa: PTH115
    return machine, os.getpid(), _start_of(psutil.Process()), threading.get_ident()


def _start_of(process: psutil.Process) -> int:
    """When it started, counted from the boot so that setting the clock does not change it."""
    return round(100 * (process.create_time() - psutil.boot_time()))


def _write(study: Study, trial: FrozenTrial, name: str, value: Any) -> None:
    # Optuna has no public call for this. Its own samplers keep their state in the same way.
    study._storage.set_trial_system_attr(trial._trial_id, name, value)
