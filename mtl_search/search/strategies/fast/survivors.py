"""Ends a race that an earlier release began. The migration records its survivors under `PREFIX` + its question."""

from collections.abc import Callable

from mtl_search.core.run_config import RunConfig
from mtl_search.search import stages
from mtl_search.search.bracket import Bracket
from mtl_search.search.grids import share_of

PREFIX = "survivors of "

_FINALISTS = 3


def finish(bracket: Bracket, survivors: list[RunConfig], afresh: Callable[[], RunConfig]) -> RunConfig:
    """All of them to halfway, and the best to the end, where the winner so far already is."""
    epochs = survivors[0].epochs
    for until in (share_of(0.5, epochs), epochs):
        bracket.train(survivors, until, stages.RACE)
        ranked = bracket.ranked(survivors, until)
        survivors = [run for place, run in enumerate(ranked) if place < _FINALISTS or run == bracket.leader]
    return survivors[0] if survivors else afresh()
