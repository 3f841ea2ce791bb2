"""A schedule that a run does not follow to its peak or its end, as one that counts steps and is stepped by epochs."""

from collections.abc import Iterator

from mtl_search.core.finding import Finding
from mtl_search.diagnosis.observed import Observed


def check(observed: Observed) -> Iterator[Finding]:
    if not (rates := observed.evidence.schedule):
        return
    peak, fall = rates.peak, rates.peak - rates.later_end
    stepped = f"stepped {rates.steps:,} times, once {'a step' if rates.by_step else 'an epoch'}"
    fix = "Let it span `total_steps`."
    if not rates.by_step:
        fix = "If it counts steps, give it as `Problem.step_schedule`; otherwise let it span `run.epochs`."
    if rates.later_peak > 2 * peak:
        evidence = (
            f"never gets near its peak: no step uses more than {peak:.2g} times the learning rate shown."
        )
    elif rates.steps > 1 and fall > peak / 2 and peak - rates.end < fall / 20:
        fallen = 1 - rates.end / peak
        evidence = f"never gets near its end: the rate falls by {fallen:.1%}, and by {fall / peak:.0%} later."
    elif rates.by_step and rates.idle_share > 1 / 2:
        evidence = f"ends early: {rates.idle_share:.0%} of the steps have almost no learning rate."
    else:
        return
    yield Finding("schedule", "", f"The schedule, {stepped}, {evidence}", fix)
