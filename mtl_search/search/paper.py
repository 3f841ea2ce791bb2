"""The paper's sequential line search, with its cut (`paper`) or without (`exhaustive`)."""

from collections.abc import Sequence
from functools import partial

from mtl_search.core.methods import Method
from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.axes.base import Axes
from mtl_search.search.axes.ladder import Ladder, LadderAxis, at_temperatures
from mtl_search.search.bracket import Allowance, Bracket
from mtl_search.search.grids import cut_epoch
from mtl_search.search.lines import MOST_STEPS, decay_line, rate_line
from mtl_search.search.race import Neighbours, Race
from mtl_search.spec.study import Study

# Ten temperatures, as in the paper: close together near the collapse, far apart where weights are near equal.
_PLACED_STEPS = (-4, -2, -1, 0, 1, 2, 4, 7, 12, 18)
_PLACED_REFINING_RUNS = 8


def tune_settings(bracket: Bracket, study: Study, method: Method, axes: Axes, start: RunConfig) -> RunConfig:
    winner = _search_the_grid(bracket, study, method, axes, start)
    ways: list[Neighbours] = [
        rate_line(study).onward,
        *([axes.onward] if method.axis or method.ceilings else []),
    ]
    return _widened(bracket, study, winner, stages.WIDEN, ways)


def _search_the_grid(
    bracket: Bracket, study: Study, method: Method, axes: Axes, start: RunConfig
) -> RunConfig:
    """Each learning rate with the method's grid, and then a finer grid around the best."""
    by_lr = stages.over_learning_rates(study, start)
    if isinstance(axes, LadderAxis) and axes.is_placed:
        ladder = Ladder.around(stages.probe_temperature(bracket, study, start)[1], _PLACED_STEPS)
        cohorts = [at_temperatures(run, ladder.first) for run in by_lr]
        return _close_in(
            bracket, ladder, bracket.best(_finalists(bracket, study, method, cohorts, stages.GRID))
        )
    # Where there is nothing else to tune, the learning rates are the cohort.
    cohorts = [axes.grid(run) for run in by_lr] if method.has_settings else [by_lr]
    winner = bracket.best(_finalists(bracket, study, method, cohorts, stages.GRID))
    if len(finer := axes.refinement(winner)) > 1:
        winner = bracket.best([winner, *_finalists(bracket, study, method, [finer], stages.REFINE)])
    return winner


def tune_weight_decay(bracket: Bracket, study: Study, winner: RunConfig) -> RunConfig:
    """None is cut: regularised runs start slowly."""
    winner = stages.line(bracket, stages.over_weight_decays(study, winner), stages.WEIGHT_DECAY)
    return _widened(bracket, study, winner, stages.WIDEN_WEIGHT_DECAY, [decay_line(study).onward])


def _widened(
    bracket: Bracket, study: Study, winner: RunConfig, stage: str, ways: Sequence[Neighbours]
) -> RunConfig:
    """Step outward in full runs while that gains. Each of `ways` leads along one setting."""
    if not study.search.widens:
        return winner
    runs, epochs = MOST_STEPS * len(ways), study.epochs
    race = Race(bracket, stage, Allowance(runs, runs * epochs, [epochs], len(ways) * epochs // 2))
    return race.rung(
        [winner], epochs, lambda leader, tried: [run for way in ways for run in way(leader, tried)]
    )[0]


def is_cut(study: Study, method: Method) -> bool:
    return study.search.strategy == "paper" and study.search.prune.cuts(method)


def _finalists(
    bracket: Bracket, study: Study, method: Method, cohorts: Sequence[Sequence[RunConfig]], stage: str
) -> list[RunConfig]:
    """Train each cohort to the cut and its best to the end, and return those. Cohorts do not wait for each other."""
    prune = study.search.prune
    finalists: list[RunConfig] = []
    for cohort in cohorts:
        kept = list(cohort)
        if is_cut(study, method) and len(cohort) > prune.keep:
            cut = stages.first_cut(
                bracket, cohort, method.warm_up if method.grid else 0, partial(cut_epoch, prune.at), stage
            )
            if cut is None:
                continue
            best = set(bracket.ranked(cohort, cut)[: prune.keep])
            kept = [run for run in cohort if run in best]
            bracket.prune(run for run in cohort if run not in best)
        bracket.request(kept, study.epochs, stage)
        finalists += kept
    bracket.wait()
    return finalists


def _close_in(bracket: Bracket, ladder: Ladder, winner: RunConfig) -> RunConfig:
    """Refine a placed temperature, past the grid's end if need be. Two runs at a time leave none to cut."""
    runs, epochs = _PLACED_REFINING_RUNS, winner.epochs
    race = Race(bracket, stages.REFINE, Allowance(runs, runs * epochs, [epochs], runs * epochs // 2))

    def untried(leader: RunConfig, _: Sequence[RunConfig]) -> list[RunConfig]:
        return [run for run in ladder.closing_in(leader, bracket.runs()) if run.key not in bracket.needs]

    return race.rung([winner], epochs, untried)[0]
