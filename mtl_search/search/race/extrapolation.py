"""What a run's curve so far says about how it may end."""

import math
from collections.abc import Sequence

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
    own, leaders = gain(bracket, run, until), gain(bracket, leader, until)
    is_early = until < constants.EARLY * run.epochs
    # A higher rate is the first to leave a plateau.
    if run.lr > leader.lr and ((is_early and gap < leaders) or not is_behind(bracket, run, leader, until)):
        return True
    negligible = constants.NEGLIGIBLE * bracket.percent(leader, until)
    starts_late = run.lr > leader.lr or run.weight_decay > leader.weight_decay
    # Any other run that has matched the leader so far would end as it does.
    if not starts_late and not is_early and difference(bracket, run, leader, until) < negligible:
        return False
    pace = constants.LOWER_RATE_PACE if run.lr < leader.lr else constants.PACE
    pace = constants.LATE_STARTER_PACE if starts_late else pace
    catching_up = max(0.0, pace * own - constants.LEADER_PACE * leaders)
    most_gain = math.log2(run.epochs / until) * (catching_up + noise_of(bracket.curve(run, until)))
    return most_gain >= gap + negligible


def is_behind(bracket: Bracket, run: RunConfig, other: RunConfig, until: int) -> bool:
    """Whether `run` trails by more than the noise of `other`."""
    margin = noise_of(bracket.curve(other, until))
    return bracket.score(run, until) > bracket.score(other, until) + margin


def is_too_early(bracket: Bracket, ranked: Sequence[RunConfig], until: int) -> bool:
    """Whether a ranking says nothing yet: all score alike, or the leader is still where it and most others began."""
    if bracket.score(ranked[0], until) in (bracket.score(ranked[-1], until), UNSCORED):
        return True
    curves = [scored(bracket.curve(run, until)) for run in ranked]
    curves = [curve for curve in curves if len(curve)]
    third = max(1, until // 3)
    start = np.median([np.median(curve[:third]) for curve in curves])
    gained = max(start, np.median(curves[0][:third])) - np.median(curves[0][-third:])
    return bool(gained <= constants.FLAT * np.median([noise_of(curve) for curve in curves]))


def scored(curve: Floats) -> Floats:
    return curve[np.isfinite(curve)]


def difference(bracket: Bracket, run: RunConfig, other: RunConfig, until: int) -> float:
    """How far apart two runs are in their scores or in their gains, whichever is larger."""
    gap = bracket.score(run, until) - bracket.score(other, until)
    return max(abs(gap), abs(gain(bracket, run, until) - gain(bracket, other, until)))


def gain(bracket: Bracket, run: RunConfig, until: int) -> float:
    """What a run gained over the second half of its first `until` epochs."""
    return bracket.score(run, _half(until)) - bracket.score(run, until)


def _half(epochs: int) -> int:
    return (epochs + 1) // 2
