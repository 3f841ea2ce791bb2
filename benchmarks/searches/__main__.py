"""Whole searches on real networks, baselines included: `fast` against `exhaustive`.

    python -m benchmarks.searches [--seeds N] [--fresh-seeds N] [--no-widen] [--held-out | PROBLEM ...]

Both get the same grids, seeds and `widen`. Each winner is trained again on fresh seeds and scored on test against the
references of `exhaustive`. Runs are kept in the cache folder, under `benchmark-runs`; delete that after a change to a
problem or to the trainer.
"""

import argparse
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from benchmarks.searches.problems import TABLES
from benchmarks.searches.recipes import HELD_OUT_FROM_FAST, RECIPES
from benchmarks.searches.training import (
    FRESH_SEEDS,
    METHODS,
    Runs,
    behind,
    epochs_trained,
    mean_references,
    run_search,
    study_of,
)

REFERENCES = "references"
_COLUMNS = (REFERENCES, *METHODS)
_FINAL_SEEDS = 5


class Comparison(NamedTuple):
    """Of a method or baseline on one search seed. `behind` is `fast`'s Δm minus `exhaustive`'s, over fresh seeds."""

    problem: str
    name: str
    behind: float
    fast_runs: float
    exhaustive_runs: float


def compare(runs: Runs, seed: int, *, widen: bool) -> list[Comparison]:
    fast, full = (
        run_search(runs, study_of(runs, seed, METHODS, strategy=each, widen=widen))
        for each in ("fast", "exhaustive")
    )
    reference = mean_references(runs, full)
    comparisons = []
    for name, ours, theirs in zip([*fast.baselines, *METHODS], fast.outcomes(), full.outcomes(), strict=True):
        task, lost = name if name in reference else None, 0.0
        assert ours.winner and theirs.winner
        if not runs.are_one(ours.winner, theirs.winner):
            lost = fmean(behind(runs, ours, theirs, full.scoring, reference, task))
        costs = (epochs_trained(each) / fast.study.epochs for each in (ours, theirs))
        comparisons.append(Comparison(runs.name, REFERENCES if task else name, lost, *costs))
    return comparisons


def _cells(comparisons: Sequence[Comparison], names: Sequence[str]) -> dict[str, float]:
    """Each problem's mean over search seeds and these methods."""
    problems = dict.fromkeys(each.problem for each in comparisons)
    return {
        problem: fmean(each.behind for each in comparisons if each.problem == problem and each.name in names)
        for problem in problems
    }


def _mean(cells: dict[str, float]) -> str:
    """With its standard error over problems."""
    error = f" ± {stdev(cells.values()) / len(cells) ** 0.5:.2f}" if len(cells) > 1 else ""
    return f"{fmean(cells.values()):+.2f}{error}"


def print_row(title: str, comparisons: Sequence[Comparison]) -> None:
    cells = []
    for name in _COLUMNS:
        own = [each for each in comparisons if each.name == name]
        costs = fmean(each.fast_runs for each in own), fmean(each.exhaustive_runs for each in own)
        cells.append(f"{_mean(_cells(own, [name]))} ({costs[0]:.1f}/{costs[1]:.0f})")
    cells.append(_mean(_cells(comparisons, METHODS)))
    print(f"{title:<13}" + "".join(f"{cell:>25}" for cell in cells), flush=True)


def print_summary(comparisons: Sequence[Comparison], studies: int) -> None:
    print_row("all", comparisons)
    cells = {
        (problem, name): lost for name in _COLUMNS for problem, lost in _cells(comparisons, [name]).items()
    }
    problem, name = max(cells, key=cells.__getitem__)
    print(f"\nThe worst cell: {cells[problem, name]:+.2f}, {name} on {problem}")
    single = max(comparisons, key=lambda each: each.behind)
    print(f"The worst single search: {single.behind:+.2f}, {single.name} on {single.problem}")
    fast, full = (
        sum(each.fast_runs for each in comparisons),
        sum(each.exhaustive_runs for each in comparisons),
    )
    for title, seeds in (("without fresh seeds", 0), (f"with {_FINAL_SEEDS} of each winner", _FINAL_SEEDS)):
        ours, theirs = ((runs + seeds * len(comparisons)) / studies for runs in (fast, full))
        print(f"A whole study, {title}: {ours:.1f} full runs against {theirs:.1f}, {theirs / ours:.1f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare whole searches on small real networks.")
    parser.add_argument("problems", nargs="*", default=list(RECIPES))
    parser.add_argument("--held-out", action="store_true", help="the problems that no rule was chosen by")
    parser.add_argument("--seeds", type=int, default=8, help="search seeds")
    parser.add_argument("--fresh-seeds", type=int, default=FRESH_SEEDS, help="of each winner")
    parser.add_argument("--widen", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    print("Points of test Δm behind `exhaustive` (full runs of `fast` / of `exhaustive`)")
    print(" " * 13 + "".join(f"{name:>25}" for name in (*_COLUMNS, "all methods")))
    studies: list[list[Comparison]] = []
    for name in HELD_OUT_FROM_FAST if arguments.held_out else arguments.problems:
        runs = Runs(name, arguments.fresh_seeds)
        if (name not in RECIPES or "file" in runs.recipe.options) and not TABLES.is_dir():
            print(f"{name:<13}skipped: {TABLES} is absent")
            continue
        own = [compare(runs, seed, widen=arguments.widen) for seed in range(arguments.seeds)]
        print_row(name, [each for study in own for each in study])
        studies += own
    if studies:
        print_summary([each for study in studies for each in study], len(studies))


if __name__ == "__main__":
    main()
