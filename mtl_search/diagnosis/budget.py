"""What a budget was too small for."""

import math
from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.search.state import Account, SearchState
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.search_space import FEWEST_RUNS

CODE = "budget-too-small"


def too_small(state: SearchState) -> Iterator[Finding]:
    if (account := state.account) is None or not state.finished:
        return
    study, runs, winner = state.study, account.runs or 0.0, account.winner
    more = account.missing + FEWEST_RUNS
    if account.missing:
        evidence = "The budget has no room for the start, so there is no winner."
    elif winner is None:
        return
    elif not study.budget_sets_seeds and (lacking := study.final_seeds - fresh_seeds(state, account)):
        evidence = f"The budget had no room for {lacking} of the winner's {study.final_seeds} fresh seeds."
        more = lacking * account.prices[winner.method] + 1
    elif lacking := sum((study.baseline_seeds or 0) - len(each.seeds) for each in state.baselines.values()):
        evidence, more = f"The budget had no room for {lacking} of the baselines' fresh seeds.", lacking + 2
    elif runs < FEWEST_RUNS:
        evidence = f"That time held only {runs:.1f} full runs, so little but the start was tried."
    else:
        return
    yield Finding(CODE, "", evidence, _raise_by(state, account, more))


def fresh_seeds(state: SearchState, account: Account) -> int:
    winner = account.winner
    return sum(run != winner for run in state.methods[winner.method].seeds) if winner else 0


def rate_at_the_edge(state: SearchState) -> Iterator[Finding]:
    """Any method's run counts as a try of its rate."""
    if (account := state.account) is None or (winner := account.winner) is None:
        return
    rates = strategy_of(state.study).space_of(winner).rates
    tried = {need.run.lr for need in state.needs.values() if need.run.task is None}
    if len(tried) > 1 and winner.lr in (min(tried), max(tried)):
        is_lowest = winner.lr == min(tried)
        beyond = rates.below(winner) if is_lowest else rates.above(winner)
        fix = _raise_by(state, account, account.runs or 0) if beyond else rates.fix
        evidence = f"the best lr, {winner.lr:g}, is the {'lowest' if is_lowest else 'highest'} tried."
        yield Finding("grid-edge", winner.method, evidence, fix)


def raised(state: SearchState, account: Account, runs: float) -> str:
    """A budget with room for so many more runs, in the unit of the study's."""
    wanted = max(account.spent, account.runs or 0) + runs
    return (
        f"{math.ceil(wanted * account.run_seconds / 60)}m"
        if state.study.search.budget_seconds
        else str(math.ceil(wanted))
    )


def _raise_by(state: SearchState, account: Account, runs: float) -> str:
    budget = raised(state, account, runs)
    return f"Go on from these runs with a larger budget: resume with `--set search.budget={budget}`."
