"""A method to use that breaks the goal's limits, or that needs one."""

import json
import re
from collections.abc import Iterator

import numpy as np

from mtl_search.core.finding import Finding
from mtl_search.core.scoring import Floats, Scoring
from mtl_search.core.words import listed
from mtl_search.diagnosis.observed import MOST_NAMED
from mtl_search.search.state import Outcome, SearchState

LIMITS_NOT_MET = "limits-not-met"

# Both in percent. Losing a few percent on one task for the others is an ordinary trade-off.
_WRECKED = 20
_ADVISED_LIMIT = 5


def winners_validation(state: SearchState, outcome: Outcome) -> Floats | None:
    """The mean validation metrics of the final seeds, or else those of the winning run."""
    # A race is decided on its own runs, and its winner's weights are the answer.
    records = [] if state.account else [record for record, _ in state.tested_seeds(outcome)]
    if not records and outcome.winner is not None and outcome.winner.key in outcome.needs:
        records = [state.records[outcome.winner.key]]
    return np.mean([each.chosen_row(state.scoring) for each in records], axis=0) if records else None


def check(state: SearchState, choice: str | None) -> Iterator[Finding]:
    """Only the method to use is judged: a table of methods may well hold some that fail a task."""
    if state.finished and choice and (row := winners_validation(state, state.methods[choice])) is not None:
        yield from _over_limits(state, choice, row)
        yield from _wrecked_task(state.scoring, choice, row)


def _over_limits(state: SearchState, choice: str, row: Floats) -> Iterator[Finding]:
    if (scoring := state.scoring).excess(row):
        has_seeds = state.tested_seeds(state.methods[choice]) and not state.account
        seeds = " in the mean of its final seeds" if has_seeds else ""
        changes = scoring.changes(row)
        over = (
            f"{changes[task]:.3g}% worse on {task} (limit {limit:g}%)"
            for task, limit in scoring.limits.items()
            if changes[task] > limit
        )
        yield Finding(
            LIMITS_NOT_MET,
            "",
            f"No winner meets the limits{seeds}. The nearest is {choice}, which is {listed(over, MOST_NAMED)}.",
            "Loosen `goal.limits`, or search more methods and settings.",
        )


def _wrecked_task(scoring: Scoring, choice: str, row: Floats) -> Iterator[Finding]:
    changes, delta_m = scoring.changes(row), float(scoring.delta_m_curve(None, row[None])[0])
    task = max(changes.keys() - scoring.limits.keys(), key=lambda each: (changes[each], each), default=None)
    if task is None or delta_m >= 0 or changes[task] < _WRECKED:
        return
    gainer = min(changes, key=lambda each: changes[each] * scoring.weight(each))
    fix = f"Add `{json.dumps(task, ensure_ascii=False)}: {_ADVISED_LIMIT}` under `goal.limits` and run again"
    if re.fullmatch(r"\w[\w-]*", task):
        fix = f"Resume with `--set goal.limits.{task}={_ADVISED_LIMIT}`"
    yield Finding(
        "wrecked-task",
        choice,
        f"it gains on average (Δm {delta_m:+.3g}%), but is {changes[task]:.3g}% worse than the reference on "
        f"{task}. Its gain of {-changes[gainer]:.3g}% on {gainer} hides that.",
        f"{fix}, which allows {_ADVISED_LIMIT}% and reuses the runs.",
    )
