"""Winners that a sampler found at the very end of a range."""

import math
from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.core.methods import BASELINE
from mtl_search.diagnosis.observed import named_outcomes
from mtl_search.search.state import SearchState
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.ranges import Range

_EDGE = 0.02


def check(state: SearchState) -> Iterator[Finding]:
    study = state.study
    for name, outcome in named_outcomes(state) if study.rules.samples else ():
        if (winner := outcome.winner) is None:
            continue
        # With no tasks there are no task weights, of which the heaviest is always at the end of its range.
        space = strategy_of(study).space(
            study.declared_methods().get(winner.method, BASELINE), [], winner.task
        )
        for setting, span in space.dimensions().items():
            if not isinstance(span, Range):
                continue
            value = space.draw(winner)[setting]
            low, own, high = (math.log(each) if span.log else each for each in (span.low, value, span.high))
            share = (own - low) / (high - low)
            # Nothing lies beyond a value of 0.
            if share > 1 - _EDGE or (share < _EDGE and span.low != 0):
                evidence = f"the best {setting}, {value:g}, is at the end of its range, {span.low:g} to {span.high:g}."
                yield Finding("range-edge", name, evidence, "Widen the range.")
