"""Lays a search out as Optuna studies and trials."""

import math
import re
from typing import Any, Literal

from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.search.state import RunStatus, SearchState
from mtl_search.store.optuna.views import StudyView, TrialView, study_name

_STATES: dict[RunStatus, Literal["RUNNING", "COMPLETE", "PRUNED", "FAIL"]] = {
    "running": "RUNNING",
    "complete": "COMPLETE",
    "pruned": "PRUNED",
    "diverged": "PRUNED",
    "failed": "FAIL",
}
_READING = (
    "Each curve has one point an epoch, from 0; lower is better. The attribute `status` tells a pruned trial "
    "from a diverged one, and a paused trial reads as running. The search overwrites changes made to trials here."
)
_SEARCH_NOTE = """One trial for each configuration of **{name}**. The attribute `stage` says which step asked for it:

- `grid`: learning rates, with the method's own settings, at the starting weight decay;
- `refine`: a finer grid around the best of those;
- `probe`: short runs by which `fast` and `auto` find their way, where a huge temperature means equal weights;
- `rates`: under `portfolio`, the start and other learning rates, with equal weights;
- `race`: under `fast` and `portfolio`, learning rates and the method's own settings, in rungs of growing length;
- `widen`: steps past the edge of a grid;
- `sample`: under `optuna`, all settings at once, as its sampler proposed them;
- `weight-decay` and `line:NAME`: one setting varied from the best so far.

A short curve was cut, because others of its cohort were ahead."""
_BASELINE_NOTE = """Single-task runs of **{name}**, the reference for Δm. The stage `grid` or `race` tunes the learning
rate, and `weight-decay` and `line:NAME` the rest, by this task's own metrics."""
_SEEDS_NOTE = """Fresh seeds of the winner of **{name}**, scored on test. The result is their mean: the "best trial"
here is only the luckiest seed."""


class TrialViews:
    """Gives the trials that have changed since it was last asked."""

    def __init__(self) -> None:
        self._shown: dict[str, tuple[object, ...]] = {}

    def changed(self, state: SearchState) -> list[TrialView]:
        references = state.references
        views = []
        for key, record in state.records.items():
            if record.run.task is None and references.val is None:
                continue
            status = state.status(record)
            signature = (status, record.epochs, record.updated, references.test is None)
            if self._shown.get(key) != signature:
                self._shown[key] = signature
                views.append(_trial(state, record, status))
        return views


def _trial(state: SearchState, record: RunRecord, status: RunStatus) -> TrialView:
    run, scoring = record.run, state.scoring
    curve, chosen = record.delta_m_curve(scoring), record.chosen(scoring)
    attributes: dict[str, Any] = {
        "stage": record.stage,
        "status": status,
        "run": run.key,
        "epochs_trained": record.epochs,
        "seconds": round(record.seconds, 3),
        # -1 where there is none: the dashboard sorts by an attribute only if every trial has a number for it.
        "best_epoch": record.best_epoch(scoring),
    }
    if record.failure is not None:
        attributes["traceback"] = record.failure
    is_on_test = record.tested and not record.tested.on_validation
    test, reference = record.test(scoring) if is_on_test else None, state.references.test
    if run.task is None and test and reference and math.isfinite(score := scoring.against(test, reference)):
        attributes["test_delta_m"] = score
    if scoring.is_limited(run.task) and len(chosen):
        attributes["over_limits"] = scoring.excess(record.chosen_row(scoring))
    value = scoring.score(curve[chosen]) if status in ("complete", "pruned") else None
    study, params = _study(state, run), _params(state, run)
    points = curve.tolist()
    return TrialView(
        study, run.key, _STATES[status], params, attributes, points, value, record.started, record.updated
    )


def _params(state: SearchState, run: RunConfig) -> dict[str, Any]:
    study, params = state.study, state.study.flat_settings(run)
    return params if run.seed == study.seed else params | {"seed": run.seed}


def _study(state: SearchState, run: RunConfig) -> StudyView:
    study, scoring = state.study, state.scoring
    name = run.method if run.task is None else f"{SINGLE_TASK}/{run.task}"
    split = "test" if scoring.average_last else "validation"
    objective = f"{split} {study.delta_m_name} (%)"
    if run.task is not None:
        (metric, direction), *others = scoring.directions[run.task].items()
        sign = "" if direction == "min" else "−"
        objective = f"{split} mean log metric" if others else f"{split} {sign}{metric}"
    is_seed = run.seed != study.seed
    note = _SEEDS_NOTE if is_seed else _SEARCH_NOTE if run.task is None else _BASELINE_NOTE
    escaped = re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", name)
    full_name = study_name(study.name, name, is_final=is_seed)
    return StudyView(full_name, objective, f"{note.format(name=escaped)}\n\n{_READING}")
