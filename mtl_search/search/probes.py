"""The short first runs, one for each learning rate, by which `fast` and `auto` find their way."""

from dataclasses import replace

from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages, temperatures
from mtl_search.search.bracket import Bracket, NoWinner
from mtl_search.search.race import share_of
from mtl_search.spec.study import Study

PROBE = "probe"

_SHARE = 0.1


def length(epochs: int) -> int:
    return share_of(_SHARE, epochs)


def rank_learning_rates(bracket: Bracket, study: Study, start: RunConfig) -> list[RunConfig]:
    """`start` at each learning rate, best first, without those that were lost."""
    runs, until = stages.over_learning_rates(study, start), length(study.epochs)
    bracket.train(runs, until, PROBE)
    if not (ranked := bracket.ranked(runs, until)):
        raise NoWinner
    return ranked


def place_temperature(bracket: Bracket, study: Study) -> tuple[list[RunConfig], float]:
    """The ranked probes, and the temperature that the best one suggests. No probe goes on, so none can win."""
    start = replace(stages.starting_run(study, "uw-so"), temperature=temperatures.EQUAL_WEIGHTS)
    ranked = rank_learning_rates(bracket, study, start)
    bracket.prune(ranked)
    return ranked, temperatures.anchor(bracket.losses(ranked[0], length(study.epochs)))
