"""The names of the stages, and the steps that more than one strategy takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from mtl_search.core.records import UNSCORED
from mtl_search.core.run_config import RunConfig
from mtl_search.search.axes.ladder import EQUAL_WEIGHTS, anchor
from mtl_search.search.bracket import Bracket, NoWinner
from mtl_search.search.grids import share_of
from mtl_search.spec.study import Study

GRID = "grid"
REFINE = "refine"
PROBE = "probe"
RACE = "race"
GIVEN = "given"
WEIGHT_DECAY = "weight-decay"
WIDEN = "widen"
WIDEN_WEIGHT_DECAY = "weight-decay:widen"
LINE = "line:"

_PROBE_SHARE = 0.1


def over_learning_rates(study: Study, run: RunConfig) -> list[RunConfig]:
    return [replace(run, lr=lr) for lr in sorted(study.search.lr)]


def over_weight_decays(study: Study, run: RunConfig) -> list[RunConfig]:
    """`run` first, so that it wins a tie."""
    others = (value for value in sorted(study.search.weight_decay.grid) if value != run.weight_decay)
    return [run, *(replace(run, weight_decay=value) for value in others)]


def over_line(study: Study, name: str, run: RunConfig) -> list[RunConfig]:
    own = study.own_value(name)
    others = (value for value in study.line_values(name) if value != own)
    return [run, *(replace(run, options={**run.options, name: value}) for value in others)]


def fresh_seeds(run: RunConfig, count: int) -> list[RunConfig]:
    return [replace(run, seed=run.seed + offset) for offset in range(1, count + 1)]


def line(bracket: Bracket, runs: Sequence[RunConfig], stage: str) -> RunConfig:
    """Train every run in full and return the best."""
    bracket.train(runs, runs[0].epochs, stage)
    return bracket.best(runs)


def probe_length(epochs: int) -> int:
    return share_of(_PROBE_SHARE, epochs)


def probe_learning_rates(bracket: Bracket, study: Study, start: RunConfig) -> list[RunConfig]:
    """`start` for a short while at each learning rate: best first, without those that were lost."""
    runs, until = over_learning_rates(study, start), probe_length(study.epochs)
    bracket.train(runs, until, PROBE)
    if not (ranked := bracket.ranked(runs, until)):
        raise NoWinner
    return ranked


def probe_temperature(bracket: Bracket, study: Study, start: RunConfig) -> tuple[list[RunConfig], float]:
    """The ranked probes, and the temperature that the best one suggests. No probe goes on, so none can win."""
    ranked = probe_learning_rates(bracket, study, replace(start, temperature=EQUAL_WEIGHTS))
    bracket.prune(ranked)
    return ranked, anchor(bracket.losses(ranked[0], probe_length(study.epochs)))


def first_cut(
    bracket: Bracket, cohort: Sequence[RunConfig], warm_up: int, length: Callable[[int], int], stage: str
) -> int | None:
    """Ask for a cohort up to the epoch at which it is ranked. None until it has got there.

    That is `length` of the epochs after the warm-up. A grid that has made no difference by then is still warming
    up, whatever its method declares, and so are runs that have no score yet.
    """
    epochs = cohort[0].epochs
    while True:
        cut = min(epochs, warm_up + length(max(1, epochs - warm_up)))
        if not bracket.request(cohort, cut, stage):
            return None
        sound = bracket.ranked(cohort, cut)
        if cut == epochs or not _cannot_be_told_apart(bracket, sound, cut):
            return cut
        warm_up = cut


def _cannot_be_told_apart(bracket: Bracket, runs: Sequence[RunConfig], until: int) -> bool:
    results = {(run.lr, bracket.score(run, until)) for run in runs}
    if {score for _, score in results} == {UNSCORED}:
        return True
    return len(runs) > len(results) == len({run.lr for run in runs}) and bool(runs[0].params)
