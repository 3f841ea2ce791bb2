"""Whole searches on real networks, baselines included: `fast` against `exhaustive`.

    python -m benchmarks.searches [--seeds N] [PROBLEM ...]

Each winner is trained again on fresh seeds and scored on test against the references of `exhaustive`. Runs are kept
in the cache folder, under `benchmark-runs`; delete that after a change to a problem or to the trainer.
"""

import argparse
import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from benchmarks.searches.problems import TABLES
from benchmarks.searches.recipes import RECIPES
from benchmarks.searches.training import (
    METHODS,
    Runs,
    behind,
    epochs_trained,
    mean_references,
    run_search,
    study_of,
)

REFERENCES = "references"


class Comparison(NamedTuple):
    """Of a method or baseline on one search seed. `behind` is `fast`'s Δm minus `exhaustive`'s, by fresh seed."""

    problem: str
    name: str
    behind: list[float]
    fast_runs: float
    exhaustive_runs: float


def compare(runs: Runs, seed: int) -> list[Comparison]:
    fast, full = (
        run_search(runs, study_of(runs, seed, METHODS, strategy=each)) for each in ("fast", "exhaustive")
    )
    reference = mean_references(runs, full)
    comparisons = []
    for name, ours, theirs in zip([*fast.baselines, *METHODS], fast.outcomes(), full.outcomes(), strict=True):
        task, lost = name if name in reference else None, [0.0]
        assert ours.winner and theirs.winner
        if not runs.are_one(ours.winner, theirs.winner):
            lost = behind(runs, ours, theirs, full.scoring, reference, task)
        costs = (epochs_trained(each) / fast.study.epochs for each in (ours, theirs))
        comparisons.append(Comparison(runs.name, REFERENCES if task else name, lost, *costs))
    return comparisons


def _behind(comparisons: Sequence[Comparison]) -> str:
    """The mean. ± is its standard error over problems, or for one problem that from the fresh seeds alone."""
    by_problem: dict[str, list[float]] = {}
    for each in comparisons:
        by_problem.setdefault(each.problem, []).append(fmean(each.behind))
    means = list(map(fmean, by_problem.values()))
    variances = (stdev(each.behind) ** 2 / len(each.behind) for each in comparisons if len(each.behind) > 1)
    error = (
        stdev(means) / len(means) ** 0.5 if len(means) > 1 else math.sqrt(sum(variances)) / len(comparisons)
    )
    return f"{fmean(means):+.2f} ± {error:.2f}"


def print_row(title: str, comparisons: Sequence[Comparison]) -> None:
    cells = []
    for name in (REFERENCES, *METHODS):
        own = [each for each in comparisons if each.name == name]
        costs = fmean(each.fast_runs for each in own), fmean(each.exhaustive_runs for each in own)
        cells.append(f"{_behind(own)} ({costs[0]:.2f}/{costs[1]:.0f})")
    cells.append(_behind([each for each in comparisons if each.name != REFERENCES]))
    print(f"{title:<13}" + "".join(f"{cell:>25}" for cell in cells), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare whole searches on small real networks.")
    parser.add_argument("problems", nargs="*", default=list(RECIPES))
    parser.add_argument("--seeds", type=int, default=8, help="search seeds")
    arguments = parser.parse_args()
    print("Points of test Δm behind `exhaustive` (full runs of `fast` / of `exhaustive`)")
    print(" " * 13 + "".join(f"{name:>25}" for name in (REFERENCES, *METHODS, "all methods")))
    groups: dict[str, list[Comparison]] = {}
    for name in arguments.problems:
        if "file" in RECIPES[name].options and not TABLES.is_dir():
            print(f"{name:<13}skipped: {TABLES} is absent")
            continue
        runs = Runs(name)
        comparisons = [each for seed in range(arguments.seeds) for each in compare(runs, seed)]
        print_row(name, comparisons)
        for group in ("held out" if RECIPES[name].is_held_out else "developed on", "all"):
            groups.setdefault(group, []).extend(comparisons)
    for group, comparisons in sorted(groups.items(), key=lambda each: len(each[1])):
        print_row(group, comparisons)


if __name__ == "__main__":
    main()
