"""Each rule of the race, as the edit of `mtl_search/search/` that takes it out."""

from typing import NamedTuple


class Edit(NamedTuple):
    module: str
    old: str
    new: str = ""


_SCHEDULER, _EXTRAPOLATION, _TEMPERATURES = "race/scheduler", "race/extrapolation", "axes/temperatures"
_SETTINGS, _DECAYS = "strategies/fast/settings", "strategies/fast/decays"

RULES = {
    "newcomers stop early": Edit(_SCHEDULER, " if could_win(self.bracket, run, leader, rung)"),
    "no cut while tied": Edit(_SCHEDULER, " or are_tied(self.bracket, ranked, until)"),
    "higher rates leave plateaus": Edit(_EXTRAPOLATION, "if run.lr > leader.lr and", "if False and"),
    "lower rates slow down": Edit(_EXTRAPOLATION, "constants.LOWER_RATE_PACE", "constants.PACE"),
    "stronger decays start late": Edit(_EXTRAPOLATION, "constants.STRONGER_DECAY_PACE", "pace"),
    "the leader gains too": Edit(_EXTRAPOLATION, " - constants.LEADER_PACE * leaders"),
    "runs keep gaining": Edit(_EXTRAPOLATION, "catching_up + "),
    "noise settles": Edit(_EXTRAPOLATION, " + noise_of(bracket.curve(run, until))"),
    "small leads do not count": Edit(
        _EXTRAPOLATION, " + constants.NEGLIGIBLE * bracket.percent(leader, until)"
    ),
    "start at the baselines' rate": Edit("strategies/fast/__init__", "median_low(rates) if rates else "),
    "the whole grid while tied": Edit(_SETTINGS, " or are_tied(race.bracket, ranked, race.first)"),
    "lower rates while all are alike": Edit(_SETTINGS, ", *_below_a_plateau(race, rates, ranked)"),
    "the next lower rate goes on": Edit(_SETTINGS, "_with_lower_rates(race, rates, ranked)", "ranked"),
    "new rates before new settings": Edit(_SETTINGS, "not set(runs) <= set(tried)", "False"),
    "a second sweep of the weights": Edit("axes/weights", "moves_with_decay = True", "pass"),
    "settings at the lowest tied rate": Edit(_SETTINGS, "min(tied, key=_rate)", "by_rate[0]"),
    "the best new setting goes on": Edit(_SETTINGS, "*best_new, "),
    "budget for adjacent rates": Edit(_SETTINGS, ", spare=constants.RUNS_FOR_ADJACENT_RATES"),
    "adjacent rates again": Edit(_SETTINGS, "(*rates.above(each), *rates.below(each))", "()"),
    "late starters at adjacent rates": Edit(
        _SETTINGS, "*own.late_starters(bracket, leader, race.second), leader", "leader,"
    ),
    "another setting at a higher rate": Edit(_SETTINGS, "in rates.above(leader):", "in ():"),
    "a third finalist": Edit(_SETTINGS, "constants.FINALISTS_WITH_SETTINGS", "constants.FINALISTS"),
    "a third cut": Edit(
        _SETTINGS, "race.contenders(race.rung(kept, race.third), race.third, finalists)", "kept"
    ),
    "a last step outward": Edit(_SETTINGS, "race.end), onward)", "race.end))"),
    "fallbacks": Edit(_SETTINGS, "for run in fallbacks:", "for run in ():"),
    "look round the best but the centre": Edit(
        _TEMPERATURES, "if leader.temperature == warm and", "if False and"
    ),
    "halfway to a better centre": Edit(_TEMPERATURES, "others.append(centre)", "pass"),
    "stop at near-equal weights": Edit(_TEMPERATURES, "_temperature(leader) > self._near_equal", "False"),
    "nothing between ties": Edit(_TEMPERATURES, "ceiling = _temperature(leader)", "pass"),
    "a weaker decay if one lags": Edit(_DECAYS, " or is_behind(bracket, begun[-1], finished, race.first)"),
    "a weaker decay if one leads": Edit(_DECAYS, "leads or "),
    "no weaker decay otherwise": Edit(_DECAYS, " if matters else []"),
    "an early step past the decays": Edit(_DECAYS, "race.first, decays.past_the_grid)", "race.first)"),
    "a last step past the decays": Edit(_DECAYS, "kept, decays.past_the_grid)", "kept)"),
    "a decay beside the leader": Edit(_DECAYS, "reverse=True)[:width]", "reverse=True)[:0]"),
    "that decay is the strongest": Edit(
        _DECAYS, "sorted(contenders, key=_decay, reverse=True)", "list(contenders)"
    ),
    "decays that end alike stop": Edit(_DECAYS, " if not incumbent.would_end_alike(run, until)"),
    "a milder decay if one loses ground": Edit(_DECAYS, "if mildest and", "if False and"),
    "a late starter goes on": Edit(_DECAYS, "incumbent.has_levelled_off(race.third)", "False"),
    "only if the incumbent levels off": Edit(_DECAYS, "incumbent.has_levelled_off(race.third)", "True"),
    "it ends if the incumbent stood still": Edit(_DECAYS, "incumbent.stood_still() or "),
    "it ends if it is on course": Edit(_DECAYS, " or incumbent.would_lose_to(late, race.second, race.third)"),
    "decays wait for a warm-up": Edit(_DECAYS, "space.method.warm_up", "0"),
}
