"""Runs that diverged or failed, and what that suggests."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mtl_search.core.finding import Finding
from mtl_search.core.records import RunRecord
from mtl_search.core.scoring import Scoring
from mtl_search.core.words import listed
from mtl_search.diagnosis import losses, parameters
from mtl_search.diagnosis.observed import MOST_NAMED, Observed, named_outcomes
from mtl_search.search.state import SearchState

_SEE_THE_ERRORS = "See the errors in `results --json`."


def check(state: SearchState) -> Iterator[Finding]:
    for name, outcome in named_outcomes(state):
        records = [record for key in outcome.needs if (record := state.records.get(key))]
        diverged = [record for record in records if record.diverged]
        failed = [record for record in records if record.failure is not None]
        if outcome.done and outcome.winner is None and not outcome.was_cut:
            how = " or ".join(word for word, runs in (("diverged", diverged), ("failed", failed)) if runs)
            who = "all runs" if len(diverged + failed) == len(records) else "all runs that were not pruned"
            first = f": {_named(state, diverged[:1])}" if diverged else ""
            fix = _SEE_THE_ERRORS if failed else _advice(state, diverged, has_winner=False)
            yield Finding("no-winner", name, f"no winner, because {who} {how}{first}.", fix)
        elif diverged:
            evidence = f"{len(diverged)} of {len(records)} runs diverged and lost: {_named(state, diverged)}."
            yield Finding("diverged", name, evidence, _advice(state, diverged, has_winner=True))
        if failed:
            evidence = f"{len(failed)} runs failed and are missing: {_named(state, failed)}."
            yield Finding("failed", name, evidence, "Resume with --retry-failed.")


def what_went_first(record: RunRecord, scoring: Scoring) -> dict[str, Any]:
    """Of a diverged run: the `losses`, or else the `metrics`, that were first not finite, and when."""
    tasks, steps = scoring.tasks(record.run.task), record.batches.get("first_nan", {})
    step = min(steps.values(), default=None)
    last_losses = zip(tasks, record.losses()[-1], strict=True)
    if not_finite := [task for task, loss in last_losses if not np.isfinite(loss)]:
        first = [task for task in steps if steps[task] == step] or not_finite
        return {"losses": first, "metrics": [], "epoch": record.epochs - 1, "step": step and int(step)}
    is_missing = ~np.isfinite(record.val())
    epoch = int(np.flatnonzero(~is_missing.any(axis=1)).max(initial=-1)) + 1
    epoch = min(epoch, record.epochs - 1)
    columns = zip(scoring.columns(record.run.task), is_missing[epoch], strict=True)
    metrics = [".".join(each) for each, lost in columns if lost]
    return {"losses": [], "metrics": metrics, "epoch": epoch, "step": None}


def cause(record: RunRecord, scoring: Scoring) -> str:
    first = what_went_first(record, scoring)
    names = listed(first["losses"] or first["metrics"], MOST_NAMED)
    what = f"the loss of {names}" if first["losses"] else names
    step = "" if first["step"] is None else f", step {first['step']:g}"
    return f"{what} not finite from epoch {first['epoch']}{step}"


def _named(state: SearchState, records: list[RunRecord]) -> str:
    causes = (f" ({cause(record, state.scoring)})" if record.diverged else "" for record in records)
    names = (each.run.describe() + why for each, why in zip(records, causes, strict=True))
    return listed(names, MOST_NAMED, "; ")


def _advice(state: SearchState, diverged: list[RunRecord], *, has_winner: bool) -> str:
    """A lower learning rate is advised only where the evidence points to it."""
    run, firsts = diverged[0].run, [what_went_first(record, state.scoring) for record in diverged]
    method = state.study.declared_methods().get(run.method)
    if method and method.needs_positive_losses and any(losses.negative(Observed.of(state))):
        return "It needs positive losses, and one is negative: add a constant to that loss."
    if parameters.spoilt_by_a_gradient(Observed(state.study, state.scoring, state.facts, diverged)):
        return "The cause is a gradient that was not finite while the loss still was."
    if all(first["metrics"] and first["epoch"] == 0 for first in firsts):
        return (
            "The losses stayed finite, so look at how that metric is worked out, and at the validation data."
        )
    rates = {record.run.lr for record in diverged}
    first_tasks = {task for first in firsts for task in first["losses"]}
    is_one_task = run.task is None and len(first_tasks) == 1 < len(state.scoring.directions)
    at_once = all(first["epoch"] == 0 for first in firsts) and min(state.study.search.lr) in rates
    if at_once and (is_one_task or not has_winner):
        return (
            "That came in the first epoch, even at the lowest learning rate. Look for NaN in the data, and for batches "
            "with no label for the task, where its loss should be exactly 0. A finite loss can also have a gradient "
            "that is not, as `sqrt` has at 0. If it is none of these, lower `search.lr`."
        )
    if has_winner:
        return "If they lie close to the winner, try lower learning rates."
    return "Try lower learning rates."
