"""What the whole curve of the winner so far says about its unfinished rivals."""

from mtl_search.core.run_config import RunConfig
from mtl_search.search.bracket import Bracket
from mtl_search.search.grids import share_of
from mtl_search.search.race import constants
from mtl_search.search.race.extrapolation import gain, noise_of, scored


class Incumbent:
    def __init__(self, bracket: Bracket, finished: RunConfig) -> None:
        self._bracket, self._finished, self._end = bracket, finished, finished.epochs
        self._last_score = bracket.delta_m(finished, self._end)
        self._percent = bracket.percent(finished, self._end)

    def would_end_alike(self, run: RunConfig, until: int) -> bool:
        """Whether their gap, and that of their gains, would stay small if it grew in proportion to the epochs."""
        in_gains = gain(self._bracket, run, until) - gain(self._bracket, self._finished, until)
        in_scores = self._bracket.score(run, until) - self._bracket.score(self._finished, until)
        apart = max(abs(self._gap(run, until)), abs(in_gains), abs(in_scores))
        return apart < constants.ALIKE * self._percent * until / self._end

    def has_levelled_off(self, until: int) -> bool:
        curve = scored(self._bracket.curve(self._finished, self._end))
        first_score = (
            curve[: share_of(constants.GAIN_FROM, len(curve))].min() if len(curve) else self._last_score
        )
        still_to_gain = self._bracket.delta_m(self._finished, until) - self._last_score
        return bool(still_to_gain <= constants.LEVELLED_OFF * (first_score - self._last_score))

    def pulls_away_from(self, run: RunConfig, since: int, until: int) -> bool:
        lost = self._gap(run, until) - self._gap(run, since)
        noise = noise_of(self._bracket.curve(self._finished, until))
        return lost > constants.CLEARLY * noise + constants.NEGLIGIBLE * self._percent

    def would_lose_to(self, run: RunConfig, since: int, until: int) -> bool:
        """Whether `run` is not behind at `until`, or would win at its pace between those epochs."""
        if self._bracket.needs[run.key].until < until:
            return False
        score = self._bracket.delta_m(run, until)
        gained, needed = self._bracket.delta_m(run, since) - score, score - self._last_score
        return self._gap(run, until) <= 0 or gained * (self._end - until) > needed * (until - since)

    def stood_still(self) -> bool:
        """Whether the incumbent gained next to nothing in its second half."""
        return gain(self._bracket, self._finished, self._end) <= constants.NEGLIGIBLE * self._percent

    def _gap(self, run: RunConfig, until: int) -> float:
        return self._bracket.delta_m(run, until) - self._bracket.delta_m(self._finished, until)
