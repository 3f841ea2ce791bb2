"""A winner that is no better on some task than always giving one answer."""

from collections.abc import Iterator
from statistics import fmean

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import named_outcomes
from mtl_search.search.state import SearchState

_LEAST_GAIN = 0.01
"""Of the constant's error, or of its distance from a perfect 1."""


def check(state: SearchState) -> Iterator[Finding]:
    constant, scoring = state.facts.constant, state.scoring
    if not constant:
        return
    for name, outcome in named_outcomes(state):
        if not outcome.done or outcome.winner is None:
            continue
        split, scores = "test", [test for _, test in state.tested_seeds(outcome)]
        if not scores and (record := state.records.get(outcome.winner.key)):
            split, scores = "test" if scoring.average_last else "val", [record.chosen_val(scoring)]
        for task, metric in scoring.columns(outcome.winner.task) if scores else ():
            value, bar = fmean(each[task][metric] for each in scores), constant[split][task][metric]
            gain, room = (
                (bar - value, bar) if scoring.directions[task][metric] == "min" else (value - bar, 1 - bar)
            )
            if gain <= _LEAST_GAIN * room:
                yield Finding(
                    "constant-winner",
                    name,
                    f"on {task} the winner does no better than a constant prediction, whose {metric} is {bar:.4g}.",
                    "Where classes are rare, score by balanced_accuracy or auc. Otherwise the features may not tell "
                    "this target, or it needs more epochs.",
                )
