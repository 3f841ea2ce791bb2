"""What each rule of the race earns: `fast` without it, against `fast` as it is, on the development problems.

    python -m benchmarks.searches.ablation [--seeds N] [--effort E] [RULE ...]

Each variant searches in a process of its own, on an edited copy of the package.
"""

import argparse
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import fmean

import mtl_search
from benchmarks.curves.tables import all_tables
from benchmarks.regret import own_search
from benchmarks.searches.problems import TABLES
from benchmarks.searches.recipes import RECIPES
from benchmarks.searches.rules import RULES, Edit
from benchmarks.searches.training import (
    METHODS,
    Runs,
    behind,
    epochs_trained,
    mean_references,
    run_search,
    study_of,
)
from mtl_search.search.state import SearchState

Searches = dict[tuple[str, int], SearchState]

PROBLEMS = {
    name: Runs(name) for name, recipe in RECIPES.items() if "file" not in recipe.options or TABLES.is_dir()
}


def measure(seeds: int, effort: float) -> tuple[Searches, float]:
    """Each problem's searches by seed, and the mean regret on the recorded curves."""
    searches = {
        (name, seed): run_search(runs, study_of(runs, seed, METHODS, strategy="fast", effort=effort))
        for name, runs in PROBLEMS.items()
        for seed in range(seeds)
    }
    return searches, fmean(own_search(table, strategy="fast", effort=effort).regret for table in all_tables())


def measure_without(rule: Edit, seeds: int, effort: float) -> tuple[Searches, float]:
    with tempfile.TemporaryDirectory() as place:
        copy = shutil.copytree(mtl_search.__path__[0], Path(place, "mtl_search"))
        module = copy / "search" / f"{rule.module}.py"
        module.write_text(module.read_text().replace(rule.old, rule.new))
        script = (
            "import pickle, sys; from benchmarks.searches.ablation import measure; "
            f"pickle.dump(measure({seeds}, {effort}), sys.stdout.buffer)"
        )
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
        command = [sys.executable, "-c", script]
        return pickle.loads(subprocess.check_output(command, cwd=place, env=environment))


def print_row(title: str, variant: Searches, whole: Searches, regret: float) -> None:
    cells: dict[tuple[str, str], list[float]] = {}
    epochs: dict[str, list[tuple[int, int]]] = {}
    for (problem, seed), state in whole.items():
        runs = PROBLEMS[problem]
        reference = mean_references(runs, state)
        pairs = zip(variant[problem, seed].outcomes(), state.outcomes(), strict=True)
        for name, (without, with_all) in zip([*state.baselines, *METHODS], pairs, strict=True):
            task, column = (name, "references") if name in reference else (None, name)
            lost = behind(runs, without, with_all, state.scoring, reference, task)
            cells.setdefault((problem, column), []).append(fmean(lost or [0]))
            epochs.setdefault(column, []).append((epochs_trained(without), epochs_trained(with_all)))
    means = list(map(fmean, cells.values()))
    costs = [100 * (sum(a for a, _ in each) / sum(b for _, b in each) - 1) for each in epochs.values()]
    print(
        f"{title:<40}{fmean(means):>+8.3f}{max(means):>+12.2f}{regret:>+8.2f}{max(costs):>+11.1f}", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Take out each rule of the race in turn.")
    parser.add_argument("rules", nargs="*", default=list(RULES))
    parser.add_argument("--seeds", type=int, default=8, help="search seeds")
    parser.add_argument("--effort", type=float, default=1.0)
    arguments = parser.parse_args()
    whole, whole_regret = measure(arguments.seeds, arguments.effort)
    print("What taking a rule out adds. `epochs` is for the method that it costs most.")
    print(f"{'rule':<40}{'test Δm':>8}{'worst cell':>12}{'regret':>8}{'epochs, %':>11}")
    for name in arguments.rules:
        variant, regret = measure_without(RULES[name], arguments.seeds, arguments.effort)
        print_row(name, variant, whole, regret - whole_regret)


if __name__ == "__main__":
    main()
