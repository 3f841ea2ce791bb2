"""What a run's curve so far says about how it may end."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mtl_search.core.records import UNSCORED
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.bracket import Bracket
from mtl_search.search.race import constants

# The median size of the second differences of normal noise, in its standard deviations.
_SECOND_DIFFERENCE = 0.6745 * 6**0.5


def noise_of(curve: Floats) -> float:
    """The standard deviation between epochs over a curve's second half, apart from its trend."""
    latest = scored(curve)[-max(constants.NOISE_EPOCHS, len(curve) // 2) :]
    return float(np.median(abs(np.diff(latest, 2)))) / _SECOND_DIFFERENCE if len(latest) > 2 else 0.0


def could_win(bracket: Bracket, run: RunConfig, leader: RunConfig, until: int) -> bool:
    """Whether `run` would end clearly ahead if it kept gaining and its noise settled, while the leader slowed."""
    gap = bracket.score(run, until) - bracket.score(leader, until)
    if gap <= 0 or until == 1 or UNSCORED in (bracket.score(each, _half(until)) for each in (run, leader)):
        return gap < math.inf
    # While both are over the limits, their scores differ by their distance from them, and the nearest may win.
    if bracket.breaks_limits(leader, until) and _could_catch_up(bracket, run, leader, until, bracket.score):
        return True
    return bracket.could_meet_limits(run, until) and _could_catch_up(
        bracket, run, leader, until, bracket.delta_m
    )


def _could_catch_up(
    bracket: Bracket, run: RunConfig, leader: RunConfig, until: int, score: Callable[[RunConfig, int], float]
) -> bool:
    if (gap := score(run, until) - score(leader, until)) <= 0:
        return True
    own, leaders = (score(each, _half(until)) - score(each, until) for each in (run, leader))
    # A higher rate is the first to leave a plateau.
    if run.lr > leader.lr and until < constants.EARLY * run.epochs and gap < leaders:
        return True
    pace = constants.LOWER_RATE_PACE if run.lr < leader.lr else constants.PACE
    pace = constants.STRONGER_DECAY_PACE if run.weight_decay > leader.weight_decay else pace
    catching_up = max(0.0, pace * own - constants.LEADER_PACE * leaders)
    most_gain = math.log2(run.epochs / until) * (catching_up + noise_of(bracket.curve(run, until)))
    return most_gain >= gap + constants.NEGLIGIBLE * bracket.percent(leader, until)


def is_behind(bracket: Bracket, run: RunConfig, other: RunConfig, until: int) -> bool:
    """Whether `run` trails by more than the noise of `other`."""
    margin = noise_of(bracket.curve(other, until))
    return bracket.score(run, until) > bracket.score(other, until) + margin


def are_tied(bracket: Bracket, ranked: Sequence[RunConfig], until: int) -> bool:
    """Whether a ranking says nothing yet, as where every run is at chance or has no score."""
    return bracket.score(ranked[0], until) == bracket.score(ranked[-1], until)


def scored(curve: Floats) -> Floats:
    return curve[np.isfinite(curve)]


def gain(bracket: Bracket, run: RunConfig, until: int) -> float:
    """What a run gained over the second half of its first `until` epochs."""
    return bracket.delta_m(run, _half(until)) - bracket.delta_m(run, until)


def _half(epochs: int) -> int:
    return (epochs + 1) // 2
