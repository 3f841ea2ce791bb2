"""What a run's curve so far says about how it may end."""

import math
from collections.abc import Sequence

import numpy as np

from mtl_search.core.records import UNSCORED
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.bracket import Bracket

# The median size of the second differences of normal noise, in its standard deviations.
_SECOND_DIFFERENCE = 0.6745 * 6**0.5
_FEWEST_EPOCHS = 4

# For each doubling of the epochs still to come, the share of its last doubling's gain that a run is counted on for.
_OWN_GAIN, _BOLDER_GAIN, _LEADERS_GAIN = 0.8, 1.0, 0.3
_NEGLIGIBLE = 1.0
"""Percent."""
_TWINS_FROM = 0.4
_FLAT = 3.0
"""Standard deviations."""


def noise_of(curve: Floats) -> float:
    """The standard deviation between epochs over a curve's second half, apart from its trend."""
    latest = curve[np.isfinite(curve)][-max(_FEWEST_EPOCHS, len(curve) // 2) :]
    return float(np.median(abs(np.diff(latest, 2)))) / _SECOND_DIFFERENCE if len(latest) > 2 else 0.0


def could_win(bracket: Bracket, run: RunConfig, leader: RunConfig, until: int) -> bool:
    """Whether `run` would end clearly ahead if it kept gaining and its noise settled, while the leader slowed.

    A higher rate or a stronger decay is bolder: such runs gain most once a schedule lowers the rate, and a higher
    rate is the first to leave a plateau. Any other run that has been the leader's twin would end as it does.
    """
    gap = bracket.score(run, until) - bracket.score(leader, until)
    if gap <= 0 or until == 1 or UNSCORED in (bracket.score(each, _half(until)) for each in (run, leader)):
        return gap < math.inf
    if run.lr > leader.lr and not is_behind(bracket, run, leader, until):
        return True
    own, leaders = _gain(bracket, run, until), _gain(bracket, leader, until)
    negligible = _NEGLIGIBLE * bracket.percent(leader, until)
    is_bolder = run.lr > leader.lr or run.weight_decay > leader.weight_decay
    if not is_bolder and until >= _TWINS_FROM * run.epochs and max(gap, abs(own - leaders)) < negligible:
        return False
    catching_up = (_BOLDER_GAIN if is_bolder else _OWN_GAIN) * own - _LEADERS_GAIN * leaders
    hope = math.log2(run.epochs / until) * (max(0.0, catching_up) + noise_of(bracket.curve(run, until)))
    return hope >= gap + negligible


def has_settled(bracket: Bracket, run: RunConfig) -> bool:
    """Whether a finished run gained next to nothing in its second half."""
    return _gain(bracket, run, run.epochs) <= _NEGLIGIBLE * bracket.percent(run, run.epochs)


def is_behind(bracket: Bracket, run: RunConfig, other: RunConfig, until: int) -> bool:
    """By more than the other's noise."""
    margin = noise_of(bracket.curve(other, until))
    return bracket.score(run, until) > bracket.score(other, until) + margin


def is_too_early(bracket: Bracket, ranked: Sequence[RunConfig], until: int) -> bool:
    """Whether a ranking says nothing yet: all score alike, or the leader is still where it and most others began."""
    if bracket.score(ranked[0], until) in (bracket.score(ranked[-1], until), UNSCORED):
        return True
    curves = [each[np.isfinite(each)] for each in (bracket.curve(run, until) for run in ranked)]
    curves = [curve for curve in curves if len(curve)]
    third = max(1, until // 3)
    start = np.median([np.median(curve[:third]) for curve in curves])
    gain = max(start, np.median(curves[0][:third])) - np.median(curves[0][-third:])
    return bool(gain <= _FLAT * np.median([noise_of(curve) for curve in curves]))


def _gain(bracket: Bracket, run: RunConfig, until: int) -> float:
    """Since it was half as old."""
    return bracket.score(run, _half(until)) - bracket.score(run, until)


def _half(epochs: int) -> int:
    return (epochs + 1) // 2
