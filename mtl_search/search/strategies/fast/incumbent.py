"""What the whole curve of the winner so far says about its unfinished rivals."""

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.bracket import Bracket
from mtl_search.search.grids import share_of
from mtl_search.search.race import constants
from mtl_search.search.race.extrapolation import difference, gain, noise_of, scored


class Incumbent:
    def __init__(self, bracket: Bracket, finished: RunConfig) -> None:
        self._bracket, self._finished, self._end = bracket, finished, finished.epochs
        self._last_score = bracket.score(finished, self._end)
        self._percent = bracket.percent(finished, self._end)
        self._gain, self._overfits = 0.0, False
        if len(curve := scored(bracket.curve(finished, self._end))):
            self._gain = float(curve[: share_of(constants.GAIN_FROM, len(curve))].min()) - self._last_score
            self._overfits = bool(
                np.median(curve[-constants.OVERFIT_EPOCHS :]) > curve.min() + self._margin(curve)
            )

    def would_end_alike(self, run: RunConfig, until: int) -> bool:
        """Whether their difference would stay small if it grew in proportion to the epochs.

        That shows nothing before the incumbent has made half of its gain, or if it goes on to overfit.
        """
        if self._gain_after(until) > self._gain / 2 or self._overfits:
            return False
        return (
            difference(self._bracket, run, self._finished, until)
            < constants.ALIKE * self._percent * until / self._end
        )

    def is_within_reach_of(self, run: RunConfig, late: int) -> bool:
        """Whether the incumbent has levelled off by the epoch `late`, and `run` has learnt a good part as much."""
        gap = self._gap(run, self._bracket.needs[run.key].until)
        has_levelled_off = self._gain_after(late) <= constants.LEVELLED_OFF * self._gain
        return has_levelled_off and gap <= constants.WITHIN_REACH * self._gain

    def pulls_away_from(self, run: RunConfig, since: int, until: int) -> bool:
        lost = self._gap(run, until) - self._gap(run, since)
        return lost > self._margin(self._bracket.curve(self._finished, until))

    def would_lose_to(self, run: RunConfig, since: int, until: int) -> bool:
        """Whether `run` is not behind at `until`, or would win at its pace between those epochs."""
        if self._bracket.needs[run.key].until < until:
            return False
        score = self._bracket.score(run, until)
        gained, needed = self._bracket.score(run, since) - score, score - self._last_score
        return self._gap(run, until) <= 0 or gained * (self._end - until) > needed * (until - since)

    def stood_still(self) -> bool:
        """Whether the incumbent gained next to nothing in its second half."""
        return gain(self._bracket, self._finished, self._end) <= constants.NEGLIGIBLE * self._percent

    def _gap(self, run: RunConfig, until: int) -> float:
        return self._bracket.score(run, until) - self._bracket.score(self._finished, until)

    def _gain_after(self, until: int) -> float:
        return self._bracket.score(self._finished, until) - self._last_score

    def _margin(self, curve: Floats) -> float:
        return constants.CLEARLY * noise_of(curve) + constants.NEGLIGIBLE * self._percent
