"""The study `gama-grassi` beside its published rows, and the rows that their table lacks.

    python -m benchmarks.published MNIST_FOLDER [table] [uw-so] [scalarization] [portfolio]

The searches are kept in `runs/published`, so the same command goes on after an interruption. They train
`quick_lenet`, which needs gcc.
"""

import argparse
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import mtl_search
from mtl_search.result_types import MethodResults, Results
from mtl_search.spec.bundled import bundled_studies
from mtl_search.spec.yaml_reader import read_yaml

PUBLISHED = {
    "cagrad": 2.14,
    "famo": 2.67,
    "nash-mtl": 3.06,
    "scalarization": 3.25,
    "pcgrad": 8.20,
    "ew": 8.95,
    "rlw": 9.82,
    "si": 14.21,
}
"""Test Δm in tables 2 and 3 of arXiv 2505.10347."""
REFERENCES = {"class": {"accuracy": 0.97275}, "image": {"mse": 0.20113}}
"""What `table` measured, so that a search need not wait for it."""
SEARCHES = ("uw-so", "scalarization", "portfolio")
BUDGET = 10
"""What the portfolio's default of 12 leaves beside its fresh seeds."""
FOLDER = Path("runs/published")


def table_study(mnist: Path) -> dict[str, Any]:
    file = bundled_studies()["gama-grassi"]
    study, _ = read_yaml(file.read_text(encoding="utf-8"), file.name)
    return study | {
        "problem": {
            "factory": "benchmarks.published.quick_lenet:build",
            "options": {"root": str(mnist), "dropout": study["problem"]["dropout"]},
            "schedule": study["problem"]["schedule"],
        }
    }


def search(table: Mapping[str, Any], name: str) -> tuple[str, MethodResults, float]:
    """Over their rates and dropouts. Gives the winning method, its fresh seeds, and the search's full runs."""
    common = {field: table[field] for field in ("name", "problem", "epochs")}
    common |= {"baseline": REFERENCES, "final_seeds": 0}
    grids = {field: table["search"][field] for field in ("lr", "weight_decay", "lines")}
    if name == "portfolio":
        fields = {"search": grids | {"strategy": "portfolio", "budget": BUDGET}}
        found = mtl_search.run(common | fields, FOLDER / name)
        method, cost = found["comparison"]["choice"], found["budget"]["spent"]
    else:
        fields = {"methods": [name], "search": grids | {"strategy": "fast"}}
        found = mtl_search.run(common | fields, FOLDER / name)
        method, cost = name, found["epochs"]["search"] / table["epochs"]
    assert method is not None
    given = grids | {"strategy": "given", "given": {method: found["methods"][method]["best"]}}
    fields = {"methods": [method], "final_seeds": table["final_seeds"], "search": given}
    return method, mtl_search.run(common | fields, FOLDER / f"{name}-seeds")["methods"][method], cost


def changes(method: MethodResults, references: Mapping[str, Any]) -> dict[str, list[float]]:
    """By task and seed, the percent by which it is worse."""
    return {
        task: [
            mtl_search.delta_m(seed["test"][task], references[task], {metric: metric == "accuracy"})
            for seed in method["seeds"]
        ]
        for task, (metric,) in references.items()
    }


def row(method: MethodResults, references: Mapping[str, Any]) -> str:
    by_task = changes(method, references)
    seeds = [fmean(each) for each in zip(*by_task.values(), strict=True)]
    tasks = ", ".join(f"{task} {fmean(each):.2f}" for task, each in by_task.items())
    return f"{_with_spread(seeds, 2)}  ({tasks}; seeds {' '.join(f'{each:.2f}' for each in seeds)})"


def _with_spread(values: Sequence[float], decimals: int) -> str:
    return f"{fmean(values):.{decimals}f} ± {stdev(values):.{decimals}f}"


def print_table(results: Results) -> None:
    baseline = results["baseline"]
    assert baseline["test"] and baseline["test_metrics"] and baseline["test_delta_m"]
    for task, metrics in baseline["test_metrics"].items():
        for metric, summary in metrics.items():
            print(f"The reference's {task}.{metric}: {_with_spread(summary['values'], 4)}")
    noise = baseline["test_delta_m"]["values"]
    print(f"Its standard error moves every row by {stdev(noise) / math.sqrt(len(noise)):.2f} points")
    for name, published in PUBLISHED.items():
        print(f"{name:<14}published {published:5.2f}, ours {row(results['methods'][name], baseline['test'])}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Gama and Grassi's Multi-MNIST table.")
    parser.add_argument("mnist", type=Path)
    parser.add_argument("parts", nargs="*", default=["table", *SEARCHES])
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"table", *SEARCHES}:
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    table = table_study(arguments.mnist.absolute())
    print("Test Δm, as mean ± standard deviation over seeds")
    for part in arguments.parts:
        if part == "table":
            print_table(mtl_search.run(table, FOLDER / part))
        else:
            name, method, cost = search(table, part)
            print(f"{part:<14}{row(method, REFERENCES)}, after {cost:.1f} full runs: {name} {method['best']}")


if __name__ == "__main__":
    main()
