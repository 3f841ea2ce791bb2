"""A method's own settings once more, at the weight decay that has won, where the best of each moves with the other."""

import math
from collections.abc import Sequence

from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import Bracket
from mtl_search.search.race import constants
from mtl_search.search.race.budget import Budget
from mtl_search.search.race.scheduler import Race


def follows(space: Space) -> bool:
    return space.own.moves_with_decay and len(space.decays.grid) > 1


def winner(bracket: Bracket, space: Space, finished: RunConfig) -> RunConfig:
    """The neighbours in either, and only then the steps past the weights' grid."""
    own, decays, losses = space.own, space.decays, bracket.losses(finished, finished.epochs)
    budget = Budget.of_halving(
        space.study,
        space.method.warm_up,
        candidates=math.inf,
        usual=constants.USUAL_SECOND_SWEEP,
        most=constants.MOST_SECOND_SWEEP,
        extra_runs=constants.EXTRA_SWEEP_RUNS,
    )
    race = Race(bracket, stages.REFINE, budget)

    def nearby(leader: RunConfig, tried: Sequence[RunConfig]) -> list[RunConfig]:
        weaker = decays.below(leader) if leader.weight_decay > decays.start else []
        return [*own.adjacent(leader, losses), *decays.above(leader), *weaker]

    # Weights that end well often trail at the first rung, so there is no cut there.
    ranked = race.rung([finished, *nearby(finished, [])], race.second)
    ranked = race.rung([finished, *race.contenders(ranked, race.second, len(ranked))], race.third, nearby)
    kept = [finished, *race.contenders(ranked, race.third, constants.FINALISTS)]
    bracket.prune_all_but(kept)
    return race.last_rung(kept, own.onward)[0]
