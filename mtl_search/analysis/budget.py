"""What a search spent of its budget, and what it gained over the start."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from scipy.special import stdtr

from mtl_search import result_types as types
from mtl_search.analysis.comparison import LEVEL
from mtl_search.core.scoring import mean_metrics
from mtl_search.search.state import Account, SearchState, role


def budget_results(state: SearchState, account: Account, start: types.Settings | None) -> types.BudgetResults:
    return {
        "runs": account.runs,
        "seconds": state.study.search.budget_seconds or None,
        "spent": account.spent,
        "prices": dict(account.prices),
        "start_method": account.start[0].method if account.start else None,
        "start": start,
        "gain": _gain(state, account) if state.finished else None,
    }


def pooled_test(ours: Sequence[float], theirs: Sequence[float]) -> float | None:
    """The p-value of Student's two-sided test. A pooled spread serves where one side has a single seed."""
    freedom = len(ours) + len(theirs) - 2
    squares = sum((each - fmean(side)) ** 2 for side in (ours, theirs) for each in side)
    if freedom < 1 or all(len(set(side)) == 1 for side in (ours, theirs)):
        return None
    error = math.sqrt(squares / freedom * (1 / len(ours) + 1 / len(theirs)))
    return float(2 * stdtr(freedom, -abs(fmean(ours) - fmean(theirs)) / error))


def _gain(state: SearchState, account: Account) -> types.Gain | None:
    winner, scoring, reference = account.winner, state.scoring, state.references.test
    if winner is None or reference is None:
        return None
    outcome = state.methods[winner.method]
    ours = [test for _, test in state.tested_seeds(outcome)]
    # Nothing chose the start's run for its score, so it counts as one of its seeds.
    theirs = [test for _, test in state.tested_seeds(replace(outcome, seeds=account.start))]
    if not ours or not theirs:
        return None
    is_start = winner == account.start[0]
    theirs = ours if is_start else theirs

    ours_scores, their_scores = (
        [scoring.against(test, reference) for test in side] for side in (ours, theirs)
    )
    p_value = None if is_start else pooled_test(ours_scores, their_scores)
    if p_value is not None and winner in outcome.seeds:
        # Its own run was picked as the best of several: on validation, which may be all that there is.
        p_value = None if state.lacks_test_split else min(1.0, p_value * _finalists(state))
    new, old = mean_metrics(ours), mean_metrics(theirs)
    return {
        "is_start": is_start,
        "points": fmean(their_scores) - fmean(ours_scores),
        "tasks": {task: 0.0 - scoring.against(new, old, task) for task in old if all(old[task].values())},
        "winner_seeds": len(ours),
        "start_seeds": len(theirs),
        "p_value": p_value,
        "exceeds_seed_noise": None if p_value is None else p_value < LEVEL,
    }


def _finalists(state: SearchState) -> int:
    searched = (need for need in state.needs.values() if role(state.study, need.run) == "search")
    return sum(need.until == need.run.epochs for need in searched)
