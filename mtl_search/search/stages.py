"""The names of the stages, and the steps that more than one strategy takes."""

from collections.abc import Sequence
from dataclasses import replace

from mtl_search.core.run_config import RunConfig
from mtl_search.search.bracket import Bracket
from mtl_search.search.grids import share_of

GRID = "grid"
REFINE = "refine"
PROBE = "probe"
RACE = "race"
RATES = "rates"
GIVEN = "given"
WEIGHT_DECAY = "weight-decay"
WIDEN = "widen"
WIDEN_WEIGHT_DECAY = "weight-decay:widen"
LINE = "line:"
SAMPLE = "sample"

_PROBE_SHARE = 0.1


def fresh_seeds(run: RunConfig, count: int) -> list[RunConfig]:
    return [replace(run, seed=run.seed + offset) for offset in range(1, count + 1)]


def train_all(bracket: Bracket, runs: Sequence[RunConfig], stage: str) -> RunConfig:
    """Train every run in full and return the best."""
    bracket.train(runs, runs[0].epochs, stage)
    return bracket.best(runs)


def probe_length(epochs: int) -> int:
    return share_of(_PROBE_SHARE, epochs)
