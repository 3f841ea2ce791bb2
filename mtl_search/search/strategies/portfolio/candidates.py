"""The runs that a race begins with, and those that it tries next to its leaders."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest

from mtl_search.core.methods import EQUAL
from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import Bracket
from mtl_search.search.strategies.portfolio import constants


def start_of(space: Space, losses: Floats | None = None) -> RunConfig:
    """The user's recipe, as far as it applies to this space. `losses` place the settings that it leaves out."""
    start, run = space.study.search.start, space.start
    if start is None:
        return run
    for line in space.lines:
        run = line.moved(run, start.params.get(line.setting, line.written[0]))
    if start.method != run.method or losses is None:
        return run
    run, named = space.own.guess(run, losses), {"temperature": start.temperature, **start.params}
    if space.method.axis:
        return replace(
            run, temperature=start.temperature or run.temperature, weights=start.weights or run.weights
        )
    return replace(
        run,
        params={
            name: value if named.get(name) is None else named[name] for name, value in run.params.items()
        },
    )


def entrant(space: Space, equal: RunConfig, losses: Floats) -> RunConfig:
    """A method at the best settings of equal weights."""
    run = replace(space.start, lr=equal.lr, weight_decay=equal.weight_decay, options=equal.options)
    return space.own.guess(run, losses)


def cliff(bracket: Bracket, equal: RunConfig) -> float:
    """The lowest learning rate above the best one at which equal weights did far worse, as far as they got."""
    higher = (
        need for need in bracket.needs.values() if need.run.owner == equal.owner and need.run.lr > equal.lr
    )
    lost = (
        need.run.lr
        for need in higher
        if bracket.delta_m(need.run, need.until) > bracket.delta_m(equal, need.until) + constants.CLIFF
    )
    return min(lost, default=math.inf)


def adjacent_rates(space: Space, ranked: Sequence[RunConfig]) -> list[RunConfig]:
    return [*space.rates.above(ranked[0]), *space.rates.below(ranked[0])]


def near_all(spaces: Mapping[str, Space], losses: Floats, ranked: Sequence[RunConfig]) -> Iterator[RunConfig]:
    """Each run with one setting moved, the best run's first. Equal weights move only while they lead."""
    for run in ranked:
        if run.method == EQUAL != ranked[0].method:
            continue
        space = spaces[run.method]
        decays = space.decays
        stronger = [
            value
            for value in decays.grid
            if value >= constants.DECAY_FACTOR * max(run.weight_decay, constants.WEAK_DECAY)
        ]
        weaker = decays.below(run) if run.weight_decay > constants.WEAK_DECAY else []
        axes = (
            [*space.rates.above(run), *space.rates.below(run)],
            space.own.adjacent(run, losses),
            [*(decays.at(run, stronger[:1]) or decays.above(run)), *weaker],
            *(line.runs(run) for line in space.lines),
        )
        yield from (each for group in zip_longest(*axes) for each in group if each is not None)
