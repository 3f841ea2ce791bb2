"""Runs each check as early as its evidence allows."""

from mtl_search.core.errors import InputError
from mtl_search.core.finding import Finding
from mtl_search.diagnosis import (
    budget,
    chosen_on_test,
    close_cut,
    constant_winner,
    direction,
    disagreeing_splits,
    earlier_definitions,
    grid_edge,
    identical_runs,
    losses,
    lost_runs,
    lost_seeds,
    metrics,
    own_loop,
    parameters,
    range_edge,
    references,
    schedule,
    splits,
    table,
    unequal_candidates,
    untried_methods,
    untuned_baseline,
    winner_in_doubt,
)
from mtl_search.diagnosis.observed import Observed
from mtl_search.search.state import SearchState

_MAKE_EVERY_NUMBER_WRONG = (metrics.misused, splits.line_resplit)
_OF_ANY_RUNS = (
    *_MAKE_EVERY_NUMBER_WRONG,
    direction.check,
    disagreeing_splits.check,
    parameters.nan_gradient,
    parameters.never_trained,
    own_loop.check,
    table.check,
    schedule.check,
    splits.shared_samples,
    untuned_baseline.check,
    losses.negative,
    losses.unlabelled_batch,
    losses.near_zero,
    metrics.not_finite,
    identical_runs.check,
    untried_methods.endless_warm_up,
    untried_methods.left_out,
    earlier_definitions.check,
)
_OF_WINNERS = (
    budget.too_small,
    constant_winner.check,
    references.deciding_metric,
    references.zero_reference,
    lost_runs.check,
    lost_seeds.check,
    unequal_candidates.check,
    close_cut.check,
    grid_edge.check,
    budget.rate_at_the_edge,
    range_edge.check,
    chosen_on_test.check,
    chosen_on_test.no_test_split,
)
_ADVISE_A_WIDER_SEARCH = (close_cut.check, grid_edge.check, budget.rate_at_the_edge, range_edge.check)
"""Under a metric in the wrong direction, that would only find worse runs."""


def refuse_wrong_numbers(observed: Observed) -> None:
    """For a problem that has just been loaded."""
    if findings := [finding for check in _MAKE_EVERY_NUMBER_WRONG for finding in check(observed)]:
        raise InputError("\n".join(finding.with_code() for finding in findings))


def early_findings(observed: Observed) -> list[Finding]:
    """What shows in the loaded problem, or in a few epochs of a few runs."""
    return [finding for check in _OF_ANY_RUNS for finding in check(observed)]


def all_findings(state: SearchState) -> list[Finding]:
    early = early_findings(Observed.of(state))
    is_upside_down = any(each.code == direction.CODE for each in early)
    checks = (each for each in _OF_WINNERS if not (is_upside_down and each in _ADVISE_A_WIDER_SEARCH))
    return [*winner_in_doubt.check(state), *early, *(finding for check in checks for finding in check(state))]
