"""Ranks the methods, chooses one, and tests whether the leader's margin exceeds seed noise.

The ranking, the margin and the test all rest on one set of seeds: those that every ranked method has.
The leader is compared with each rival two-sidedly, and its p-value is the largest of those. That it was picked for
leading needs no further correction (rank verification; Hung and Fithian, 2019).
"""

import math
from collections.abc import Collection, Mapping, Sequence
from statistics import fmean

import numpy as np
from scipy.special import stdtr

from mtl_search.core.scoring import Scoring, mean_metrics
from mtl_search.core.trainer import MetricValues
from mtl_search.result_types import Comparison, MethodResults, Rival, Summary, Untested

LEVEL = 0.05

_DIGITS = 9

Methods = Mapping[str, MethodResults]
BySeed = Mapping[int, float]


def compare(methods: Methods, ranks: Mapping[str, float] | None = None) -> Comparison:
    """`ranks` are the mean ranks. Test and validation scores are never mixed."""
    on_test = {name: by_seed for name, each in methods.items() if (by_seed := seed_scores_on_test(each))}
    on_val = {name: each["val_delta_m"] for name, each in methods.items() if each["val_delta_m"] is not None}
    seeds, scores = _on_shared_seeds(on_test)
    means = {name: each["mean"] for name, each in scores.items()} or on_val
    ranking = sorted(means, key=means.__getitem__)
    unranked = [name for name in on_test if name not in scores]
    lost = {name: each["lost_seeds"] for name, each in methods.items() if each["lost_seeds"]}
    rivals = {
        name: _against(on_test[ranking[0]], on_test[name], seeds, leader_lost_seeds=ranking[0] in lost)
        for name in (*ranking[1:], *unranked)
        if on_test
    }
    p_values = {name: each["p_value"] for name, each in rivals.items() if each["p_value"] is not None}
    p_value = test = correction = None
    closest = max(p_values, key=p_values.__getitem__, default=None)
    # A lead must hold against every rival, so one that is untested leaves it open.
    if closest is not None and (p_values[closest] >= LEVEL or len(p_values) == len(rivals)):
        p_value, test = p_values[closest], rivals[closest]["test"]
        is_one_test = all(each["test"] == test for each in rivals.values())
        test = f"{test} against {'each other method' if is_one_test else closest}"
        if len(p_values) > 1:
            correction = f"the largest of {len(p_values)} p-values, with no further correction"
    nearest = _nearest_to_the_limits(methods)
    choice_seeds, choice_scores = _on_shared_seeds(_choice_candidates(nearest))
    choice_means = {name: each["mean"] for name, each in choice_scores.items()}
    choice_means = choice_means or {name: score for name, score in on_val.items() if name in nearest}
    return {
        "ranked_by": "test_delta_m" if on_test else "val_delta_m" if on_val else None,
        "ranking": ranking,
        "margin": means[ranking[1]] - means[ranking[0]] if len(ranking) > 1 else None,
        "exceeds_seed_noise": None if p_value is None else p_value < LEVEL,
        "p_value": p_value,
        "level": LEVEL,
        "test": test,
        "rivals": rivals,
        "not_told_apart": [name for name in rivals if p_values.get(name, 1) >= LEVEL],
        "choice": min(choice_means, key=choice_means.__getitem__, default=None),
        "mean_ranks": dict(ranks or {}),
        "correction": correction,
        "seeds": seeds,
        "scores": scores,
        "unranked": unranked,
        "lost_seeds": lost,
        "choice_seeds": choice_seeds,
        "choice_scores": choice_scores,
    }


def of_a_race(comparison: Comparison, methods: Methods, winner: str | None) -> Comparison:
    """Only its winner has final seeds, so the methods that reached the end are ranked on validation."""
    on_val = compare(
        {name: {**each, "seeds": [], "final_val_delta_m": None} for name, each in methods.items()}
    )
    ranked_by, ranking, margin = on_val["ranked_by"], on_val["ranking"], on_val["margin"]
    return {**comparison, "ranked_by": ranked_by, "ranking": ranking, "margin": margin, "choice": winner}


def seed_scores_on_test(method: MethodResults) -> BySeed:
    return {seed["seed"]: score for seed in method["seeds"] if (score := seed["test_delta_m"]) is not None}


def summary(values: list[float]) -> Summary:
    """With the sample standard deviation, which one seed does not have."""
    mean = fmean(values)
    std = math.dist(values, [mean] * len(values)) / math.sqrt(len(values) - 1) if len(values) > 1 else None
    return {"mean": mean, "std": 0.0 if std and len(set(values)) == 1 else std, "values": values}


def mean_test_metrics(method: MethodResults, seeds: Collection[int]) -> MetricValues | None:
    """Over `seeds`, or over all the method's own where none are named. None if it lacks one."""
    tests = [each["test"] for each in method["seeds"] if each["seed"] in seeds or not seeds]
    if not tests or len(tests) < len(seeds):
        return None
    return mean_metrics(tests)


def mean_ranks(
    methods: Methods, scoring: Scoring, *, on_test: bool, seeds: Collection[int] = ()
) -> dict[str, float]:
    """Each method's rank, from 1, averaged over the metrics. Equal values share their ranks."""
    columns = [(task, metric) for task, metric in scoring.columns(None) if scoring.weight(task)]
    rows = {
        name: [metrics[task][metric] for task, metric in columns]
        for name, each in methods.items()
        if (metrics := mean_test_metrics(each, seeds) if on_test else each["val_metrics"])
    }
    signs = [1 if scoring.directions[task][metric] == "min" else -1 for task, metric in columns]
    values = np.reshape(list(rows.values()), (-1, len(columns))) * signs
    # As scipy.stats.rankdata, whose import would double the time that `results` takes.
    ranks = ((values < row).sum(0) + ((values == row).sum(0) + 1) / 2 for row in values)
    return {name: float(rank.mean()) for name, rank in zip(rows, ranks, strict=True)}


def paired_test(ours: Sequence[float], theirs: Sequence[float]) -> tuple[float, str]:
    """The p-value, and the name of the test that gave it."""
    gains = np.subtract(theirs, ours)
    pairs, unit = len(gains), float(np.abs([*ours, *theirs]).max()) or 1.0
    distinct = np.unique((gains / unit).round(_DIGITS))
    if len(distinct) == 1:
        # With no spread, only the signs are evidence.
        return 2.0 ** (1 - pairs) if distinct[0] else 1.0, "two-sided sign test"
    mean, variance = abs(float(gains.mean())), float(gains.var(ddof=1))
    step, test = unit * float(np.diff(distinct).min()), "two-sided paired t-test"
    if len(distinct) < pairs and step > math.sqrt(variance) / 4:
        # Scores that are counts can agree by chance and look too sure: allow for rounding and continuity.
        mean, variance = max(0.0, mean - step / (2 * pairs)), variance + step**2 / 6
        test = "two-sided t-test with a continuity correction for tied differences"
    return float(2 * stdtr(pairs - 1, -mean / math.sqrt(variance / pairs))), test


def shared_seeds(seeds_of: Collection[Collection[int]]) -> list[int]:
    """The seeds on which to compare methods, from those that each has.

    A method that would leave the others fewer than the two seeds of a test is passed over, unless no two methods
    share that many. Those with the most seeds are taken first.
    """
    most_first = sorted(seeds_of, key=len, reverse=True)
    for fewest in (2, 1):
        shared = set(most_first[0] if most_first else ())
        for seeds in most_first:
            if len(shared.intersection(seeds)) >= fewest:
                shared.intersection_update(seeds)
        if sum(shared.issubset(seeds) for seeds in seeds_of) > 1:
            break
    return sorted(shared)


def _on_shared_seeds(scores: Mapping[str, BySeed]) -> tuple[list[int], dict[str, Summary]]:
    seeds = shared_seeds(scores.values())
    complete = {name: each for name, each in scores.items() if each.keys() >= set(seeds)}
    return seeds, {name: summary([each[seed] for seed in seeds]) for name, each in complete.items()}


def _nearest_to_the_limits(methods: Methods) -> Methods:
    """All that meet them, or else the nearest. Where some have final seeds, only those count."""
    seeded = {name: each for name, each in methods.items() if each["seeds"]} or methods
    excess = {name: limits["excess"] for name, each in seeded.items() if (limits := each.get("limits"))}
    return {name: methods[name] for name in excess if excess[name] == min(excess.values())} or methods


def _choice_candidates(methods: Methods) -> dict[str, BySeed]:
    """The final seeds' validation scores, of the methods that lost the fewest seeds."""
    scored = {name: each for name, each in methods.items() if each["final_val_delta_m"]}
    fewest = min((each["lost_seeds"] for each in scored.values()), default=0)
    return {
        name: {seed["seed"]: seed["val_delta_m"] for seed in each["seeds"]}
        for name, each in scored.items()
        if each["lost_seeds"] == fewest
    }


def _against(ours: BySeed, theirs: BySeed, seeds: list[int], *, leader_lost_seeds: bool) -> Rival:
    pairs = [(ours[seed], theirs[seed]) for seed in seeds if seed in theirs]
    both = ours.keys() & theirs.keys()
    untested: Untested | None = None
    if len(pairs) < 2:
        untested = "too-few-seeds"
    elif fmean(theirs[seed] for seed in both) < fmean(ours[seed] for seed in both):
        # A third method's lost seeds must not hand one of these two a lead that their other seeds refute.
        untested = "ahead-on-more-seeds"
    elif leader_lost_seeds:
        # The seeds that survived are no fair sample of a method's seeds.
        untested = "leader-lost-seeds"
    elif len(set(pairs)) == 1:
        untested = "no-spread"
    p_value, test = (None, None) if untested else paired_test(*zip(*pairs, strict=True))
    return {"shared_seeds": len(pairs), "p_value": p_value, "test": test, "untested": untested}
