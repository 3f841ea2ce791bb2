"""How a strategy asks a sampler for runs. The sampler lives in the driver, and the record keeps its answers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mtl_search.core.run_config import RunConfig
from mtl_search.search.axes.space import Space


class Request(NamedTuple):
    """A call for one cohort. `history` has each earlier run with its score, lower being better.

    `earlier` has the calls for the cohorts before, from which a sampler's state can be rebuilt.
    """

    space: Space
    history: list[tuple[RunConfig, float]]
    seed: int
    earlier: Sequence["Request"] = ()


Proposer = Callable[[Request], list[RunConfig]]
"""Gives up to a cohort of runs that are not in the history."""
