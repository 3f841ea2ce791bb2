"""A cut of the paper's that dropped a run for no more than the noise between epochs."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.core.records import RunRecord
from mtl_search.search import stages
from mtl_search.search.race.extrapolation import noise_of
from mtl_search.search.state import SearchState
from mtl_search.search.strategy import strategy_of

_DEVIATIONS = 2
_ROUNDING = 1e-6


def check(state: SearchState) -> Iterator[Finding]:
    """Only the first grid at the winner's learning rate counts: a refinement's runs are alike by design."""
    for name, method in state.study.active_methods().items():
        outcome = state.methods[name]
        if outcome.winner is None or not strategy_of(state.study).cuts_grid(method):
            continue
        cohort = [
            (state.records[key], need.stages[stages.GRID])
            for key, need in outcome.needs.items()
            if stages.GRID in need.stages and (need.run.lr == outcome.winner.lr or not method.has_settings)
        ]
        sound = [(record, until) for record, until in cohort if not record.stopped]
        kept = [record for record, until in sound if until == state.study.epochs]
        dropped = [(record, until) for record, until in sound if until < state.study.epochs]
        if kept and dropped:
            yield from _if_close(state, name, kept, [record for record, _ in dropped], dropped[0][1])


def _if_close(
    state: SearchState, name: str, kept: list[RunRecord], dropped: list[RunRecord], cut: int
) -> Iterator[Finding]:
    scoring = state.scoring
    best, *others = sorted(kept, key=lambda record: record.score(scoring, record.epochs))
    first_out = min(dropped, key=lambda record: record.score(scoring, cut))
    if first_out.score(scoring, cut) != first_out.delta_m(scoring, cut):
        return  # It was cut for the limits, not for its Δm.
    gap = first_out.score(scoring, cut) - best.score(scoring, cut)
    # What two runs share, such as the trend, moves no ranking.
    other = others[0] if others else first_out
    until = min(best.epochs, other.epochs, 2 * cut)
    noise = noise_of(best.delta_m_curve(scoring)[:until] - other.delta_m_curve(scoring)[:until])
    if gap < _DEVIATIONS * noise and noise > _ROUNDING:
        yield Finding(
            "close-cut",
            name,
            f"the cut at epoch {cut} dropped {first_out.run.describe()} for {gap:.2g} points of Δm, "
            f"within the noise between epochs (± {noise:.2g}). It might have won.",
            "Cut later or keep more, with `search.prune.at` or `search.prune.keep`.",
        )
