"""The portfolio against its peers, on real networks.

    python -m benchmarks.portfolio [--seeds N] [--plot FILE.png] [PROBLEM ...]

Each winner is trained again on four fresh seeds, and scored on test against the same single-task references. Runs
are kept as for `benchmarks.searches`.
"""

import argparse
from collections.abc import Callable, Mapping
from statistics import fmean, stdev

from benchmarks.portfolio.plot import Scores, draw
from benchmarks.portfolio.sides import Found, Sides
from benchmarks.searches.recipes import LONGER, NEW, RECIPES
from mtl_search.core.methods import BUILT_IN
from mtl_search.search.strategies.portfolio.constants import METHODS

BUDGETS = (3, 6, 12, 24)
OURS, ALL = "portfolio at 12", "methods: all"
BEST_ALONE = "nash-mtl"
"""The best single method on the development problems."""

SIDES: dict[str, Callable[[Sides, int], Found]] = {
    **{f"portfolio at {runs}": lambda each, seed, runs=runs: each.portfolio(seed, runs) for runs in BUDGETS},
    "the start": Sides.start,
    f"{BEST_ALONE} at 12": lambda each, seed: each.one_method(seed, BEST_ALONE, 12),
    "TPE, short list, at 24": lambda each, seed: each.tpe(seed, ["ew", *METHODS], 24),
    "TPE, all methods, at 24": lambda each, seed: each.tpe(seed, list(BUILT_IN), 24),
    ALL: Sides.best_of_all,
}


def print_table(scores: Scores, costs: Mapping[str, list[float]]) -> None:
    """The portfolio is compared on the search seeds that the other side has."""
    problems = list(scores[OURS])
    print(f"{'':<24}" + "".join(f"{name[:11]:>12}" for name in problems), end="")
    print(f"{'mean':>8}{'runs':>8}   ours at 12 less this (± over problems), worst problem, worst search")
    for side, by_problem in scores.items():
        means = [fmean(each) for each in by_problem.values()]
        gaps = {
            name: [ours - theirs for ours, theirs in zip(scores[OURS][name], each, strict=False)]
            for name, each in by_problem.items()
        }
        behind = list(map(fmean, gaps.values()))
        error = stdev(behind) / len(behind) ** 0.5 if len(behind) > 1 else float("nan")
        print(
            f"{side:<24}{''.join(f'{each:12.1f}' for each in means)}{fmean(means):8.2f}{fmean(costs[side]):8.1f}   "
            f"{fmean(behind):+.2f} ± {error:.2f}, {max(behind):+.1f}, {max(map(max, gaps.values())):+.1f}"
        )


def measure(problems: list[str], seeds: int, sides: list[str]) -> Scores:
    scores: Scores = {side: {} for side in sides}
    costs: dict[str, list[float]] = {side: [] for side in sides}
    for name in problems:
        each = Sides(name)
        for side in sides:
            # One search of all methods costs more than all the other sides together.
            found = [SIDES[side](each, seed) for seed in range(1 if side == ALL else seeds)]
            scores[side][name] = [each.test_delta_m(one.winner) for one in found]
            costs[side] += [one.cost for one in found]
    print_table(scores, costs)
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the portfolio with its peers.")
    parser.add_argument("problems", nargs="*", default=list(RECIPES | LONGER | NEW))
    parser.add_argument("--seeds", type=int, default=3, help="search seeds")
    parser.add_argument("--plot", help="a PNG file to draw the budgets in; needs Chromium")
    arguments = parser.parse_args()
    groups = {
        "developed on": [name for name in arguments.problems if name not in NEW],
        "held out": [name for name in arguments.problems if name in NEW],
    }
    panels = {}
    for group, problems in groups.items():
        if problems:
            print(f"\nTest Δm against single-task references: {group}", flush=True)
            sides = [side for side in SIDES if side != ALL or group == "held out"]
            panels[f"{len(problems)} problems, {group}"] = measure(problems, arguments.seeds, sides)
    if arguments.plot:
        draw(panels, BUDGETS, arguments.plot)


if __name__ == "__main__":
    main()
