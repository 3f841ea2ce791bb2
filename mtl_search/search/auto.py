"""The paper's search for UW-SO, with or without its cut, on temperatures that are placed from the losses."""

from collections.abc import Sequence
from dataclasses import replace

from mtl_search.core.run_config import RunConfig
from mtl_search.search import probes, stages
from mtl_search.search.bracket import Bracket
from mtl_search.search.race import Race
from mtl_search.search.temperatures import Ladder
from mtl_search.spec.search_space import Prune
from mtl_search.spec.study import Study

# Ten temperatures, as in the paper: close together near the collapse, far apart where weights are near equal.
_GRID_STEPS = (-4, -2, -1, 0, 1, 2, 4, 7, 12, 18)
_REFINING_RUNS = 8


def tune_temperature(bracket: Bracket, study: Study, prune: Prune | None) -> RunConfig:
    _, centre = probes.place_temperature(bracket, study)
    ladder = Ladder.around(centre, _GRID_STEPS)
    by_lr = stages.over_learning_rates(study, stages.starting_run(study, "uw-so"))
    cohorts = [[replace(run, temperature=value) for value in ladder.first] for run in by_lr]
    winner = bracket.best(stages.cut_cohorts(bracket, cohorts, prune, stages.GRID))
    return _refine(bracket, ladder, winner)


def _refine(bracket: Bracket, ladder: Ladder, winner: RunConfig) -> RunConfig:
    """Close in on the best temperature, past the grid's end if need be. Two runs at a time leave none to cut."""
    budget = _REFINING_RUNS * winner.epochs
    race = Race(bracket, stages.REFINE, budget, most_runs=_REFINING_RUNS)

    def untried(leader: RunConfig, _: Sequence[RunConfig]) -> list[RunConfig]:
        return [run for run in ladder.closing_in(leader, bracket.runs()) if run.key not in bracket.needs]

    return race.heat([winner], winner.epochs, untried)[0]
