"""Ranks the methods, and tests whether the leader's margin exceeds seed noise.

The leader is the best method only if it beats every other, so its p-value is the largest of its one-sided
tests. Any of the k methods could have led by luck, so that is multiplied by k. For two methods this is the
usual two-sided test.
"""

import math
from collections.abc import Mapping
from statistics import fmean, stdev
from typing import Any

from scipy.special import stdtr

LEVEL = 0.05

Methods = Mapping[str, Mapping[str, Any]]


def compare(methods: Methods) -> dict[str, Any]:
    """The `comparison` of the results, from their `methods`. Test and validation scores are never mixed."""
    on_test = {name: each["test_delta_m"]["mean"] for name, each in methods.items() if each["test_delta_m"]}
    on_val = {name: each["val_delta_m"] for name, each in methods.items() if each["val_delta_m"] is not None}
    scores = on_test or on_val
    ranking = sorted(scores, key=scores.__getitem__)
    rivals = {
        name: _against(methods[ranking[0]], methods[name], len(ranking)) for name in ranking[1:] if on_test
    }
    p_values = [rival["p_value"] for rival in rivals.values() if rival["p_value"] is not None]
    p_value = max(p_values, default=None)
    if p_value is not None and p_value < LEVEL and len(p_values) < len(rivals):
        p_value = None
    test = (
        f"one-sided paired t-test against each other method, Bonferroni-corrected for {len(ranking)} methods"
    )
    return {
        "ranked_by": "test_delta_m" if on_test else "val_delta_m" if on_val else None,
        "ranking": ranking,
        "margin": scores[ranking[1]] - scores[ranking[0]] if len(ranking) > 1 else None,
        "exceeds_seed_noise": None if p_value is None else p_value < LEVEL,
        "p_value": p_value,
        "level": LEVEL,
        "test": None if p_value is None else test,
        "rivals": rivals,
    }


def _against(leader: Mapping[str, Any], rival: Mapping[str, Any], candidates: int) -> dict[str, Any]:
    ours, theirs = (
        {seed["seed"]: seed["test_delta_m"] for seed in each["seeds"]} for each in (leader, rival)
    )
    pairs = [(ours[seed], theirs[seed]) for seed in ours if seed in theirs]
    # One seed has no spread, and nor have seeds that a trainer ignores.
    if len(set(pairs)) < 2:
        return {"shared_seeds": len(pairs), "p_value": None}
    gains = [other - own for own, other in pairs]
    error = stdev(gains) / math.sqrt(len(gains))
    p_value = float(stdtr(len(gains) - 1, -fmean(gains) / error)) if error else float(fmean(gains) <= 0)
    return {"shared_seeds": len(pairs), "p_value": min(1.0, candidates * p_value)}
