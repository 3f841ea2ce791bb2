"""Ranks the methods, chooses one, and tests whether the leader's margin exceeds seed noise.

The leader is compared with each rival two-sidedly, and its p-value is the largest of those. That it was picked for
leading needs no further correction (rank verification; Hung and Fithian, 2019).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtr

from mtl_search.core.scoring import Scoring

LEVEL = 0.05

_TEST = "two-sided paired t-test against each other method"
_DIGITS = 9

Methods = Mapping[str, Mapping[str, Any]]


def compare(methods: Methods) -> dict[str, Any]:
    """The `comparison` of the results, from their `methods`. Test and validation scores are never mixed."""
    on_test = {name: each["test_delta_m"]["mean"] for name, each in methods.items() if each["test_delta_m"]}
    on_val = {name: each["val_delta_m"] for name, each in methods.items() if each["val_delta_m"] is not None}
    scores = on_test or on_val
    ranking = sorted(scores, key=scores.__getitem__)
    rivals = {name: _against(methods[ranking[0]], methods[name]) for name in ranking[1:] if on_test}
    p_values = [rival["p_value"] for rival in rivals.values() if rival["p_value"] is not None]
    p_value = max(p_values, default=None)
    if p_value is not None and p_value < LEVEL and len(p_values) < len(rivals):
        p_value = None
    return {
        "ranked_by": "test_delta_m" if on_test else "val_delta_m" if on_val else None,
        "ranking": ranking,
        "margin": scores[ranking[1]] - scores[ranking[0]] if len(ranking) > 1 else None,
        "exceeds_seed_noise": None if p_value is None else p_value < LEVEL,
        "p_value": p_value,
        "level": LEVEL,
        "test": None if p_value is None else _TEST,
        "rivals": rivals,
        "not_told_apart": [
            n for n, each in rivals.items() if each["p_value"] is None or each["p_value"] >= LEVEL
        ],
        "choice": _choice(methods) or min(on_val, key=on_val.__getitem__, default=None),
    }


def mean_ranks(methods: Methods, scoring: Scoring, *, on_test: bool) -> dict[str, float]:
    """Each method's rank, from 1, averaged over the metrics. Equal values share their ranks."""
    columns = scoring.columns(None)
    rows = {
        name: [
            metrics[task][metric]["mean"] if on_test else metrics[task][metric] for task, metric in columns
        ]
        for name, each in methods.items()
        if (metrics := each["test_metrics" if on_test else "val_metrics"])
    }
    signs = [1 if scoring.directions[task][metric] == "min" else -1 for task, metric in columns]
    values = np.reshape(list(rows.values()), (-1, len(columns))) * signs
    ranks = ((values < row).sum(0) + ((values == row).sum(0) + 1) / 2 for row in values)
    return {name: float(rank.mean()) for name, rank in zip(rows, ranks, strict=True)}


def paired_p_value(ours: Sequence[float], theirs: Sequence[float]) -> float:
    """Two-sided. Scores that are counts can agree by chance, and then look far surer than they are."""
    gains = np.subtract(theirs, ours)
    pairs, unit = len(gains), float(np.abs([*ours, *theirs]).max()) or 1.0
    distinct = np.unique((gains / unit).round(_DIGITS))
    if len(distinct) == 1:
        # With no spread, only the signs are evidence.
        return 2.0 ** (1 - pairs) if distinct[0] else 1.0
    mean, variance = abs(float(gains.mean())), float(gains.var(ddof=1))
    step = unit * float(np.diff(distinct).min())
    if len(distinct) < pairs and step > math.sqrt(variance) / 4:
        # The scores move in coarse steps: allow for their rounding, and for continuity.
        mean, variance = max(0.0, mean - step / (2 * pairs)), variance + step**2 / 6
    return float(2 * stdtr(pairs - 1, -mean / math.sqrt(variance / pairs)))


def _choice(methods: Methods) -> str | None:
    """By the final seeds' validation scores. A method that lost seeds is chosen only if all did."""
    scores = {
        name: (each["lost_seeds"], each["final_val_delta_m"]["mean"])
        for name, each in methods.items()
        if each["final_val_delta_m"]
    }
    return min(scores, key=scores.__getitem__, default=None)


def _against(leader: Mapping[str, Any], rival: Mapping[str, Any]) -> dict[str, Any]:
    ours, theirs = (
        {seed["seed"]: seed["test_delta_m"] for seed in each["seeds"]} for each in (leader, rival)
    )
    pairs = [(ours[seed], theirs[seed]) for seed in ours if seed in theirs]
    # One seed has no spread, and nor have seeds that a trainer ignores. Survivors are no sample of a method's seeds.
    can_test = len(set(pairs)) > 1 and not leader["lost_seeds"]
    return {
        "shared_seeds": len(pairs),
        "p_value": paired_p_value(*zip(*pairs, strict=True)) if can_test else None,
    }
