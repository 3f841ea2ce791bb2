"""How good a winner `fast` finds for the epochs it trains, beside `exhaustive` and Optuna's own searches.

    python -m benchmarks.regret

Every search is replayed on recorded curves, once for each seed of each table. Regret is the winner's Δm minus
the best configuration's, both averaged over the table's other seeds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np

from benchmarks import optuna_peers
from benchmarks.curves import public
from benchmarks.curves.tables import Found, Replay, Table, all_tables, replay_search

SAMPLER_SEEDS = 5


@dataclass(frozen=True)
class Summary:
    """Means over searches, with epochs in full runs, and how many of their winners had collapsed."""

    runs: float
    regret: float
    collapsed: int

    @classmethod
    def of(cls, table: Table, searches: Sequence[tuple[int, Found]]) -> "Summary":
        return cls(
            fmean(found.epochs for _, found in searches) / table.epochs,
            fmean(table.regrets(seed)[found.cell] for seed, found in searches),
            sum(table.is_collapsed(seed, found.cell) for seed, found in searches),
        )

    @classmethod
    def across(cls, summaries: Sequence["Summary"]) -> "Summary":
        return cls(
            fmean(each.runs for each in summaries),
            fmean(each.regret for each in summaries),
            sum(each.collapsed for each in summaries),
        )


def own_search(table: Table, scale: float = 1.0, **search: Any) -> Summary:
    searches = [(seed, replay_search(Replay(table, seed, scale), **search)) for seed in table.seeds]
    return Summary.of(table, searches)


def temperatures(table: Table) -> dict[str, Any]:
    """Those that the peers choose from."""
    return {"grid": table.temperature.tolist(), "refine_step": None}


def peer_search(table: Table, peer: str) -> Summary:
    """With the epochs that `fast` trained on the same seed."""
    searches = []
    for seed in table.seeds:
        budget = replay_search(Replay(table, seed), strategy="fast", temperature=temperatures(table)).epochs
        searches += [
            (seed, optuna_peers.search(table, seed, peer, budget, each)) for each in range(SAMPLER_SEEDS)
        ]
    return Summary.of(table, searches)


def measure(table: Table) -> dict[str, Summary]:
    return {
        **{
            name: own_search(table, strategy=name, temperature=temperatures(table))
            for name in ("exhaustive", "paper", "fast")
        },
        "paper, auto": own_search(table, strategy="paper", temperature="auto"),
        "fast, auto": own_search(table, strategy="fast"),
        "fast, auto, effort 2": own_search(table, strategy="fast", effort=2),
        **{peer: peer_search(table, peer) for peer in optuna_peers.PRUNERS},
    }


def print_baselines(folder: Path) -> None:
    """Each table counts once, however many seeds and grids it has."""
    print(
        f"\n{f'a baseline on {folder.name}':<50}{'full runs':>10}{'error, %':>10}{'worst table':>13}{'search':>8}"
    )
    curves = list(public.all_curves([folder]))
    for short, widen in ((False, True), (True, True), (True, False)) if curves else ():
        by_table: dict[str, list[tuple[float, float]]] = {}
        for each in curves:
            found = (each.search(grid, strategy="fast", widen=widen) for grid in each.grids(short=short))
            by_table.setdefault(each.name, []).extend(found)
        lost, runs = np.transpose([np.mean(found, axis=0) for found in by_table.values()])
        worst = max(each for found in by_table.values() for each, _ in found)
        title = f"the grid {'stops a step short' if short else 'holds the best rate'}, widen: {widen}"
        print(f"{title:<50}{runs.mean():>10.2f}{lost.mean():>+10.2f}{lost.max():>+13.2f}{worst:>+8.2f}")


def main() -> None:
    measured = {}
    print(f"{'table':<12}{'search':<28}{'full runs':>10}{'regret':>8}{'collapsed':>11}")
    for table in all_tables():
        measured[table.name] = measure(table)
        _print_rows(table.name, measured[table.name])
    searches = next(iter(measured.values()))
    _print_rows(
        "mean", {name: Summary.across([rows[name] for rows in measured.values()]) for name in searches}
    )
    for name in optuna_peers.PRUNERS:
        gaps = [rows[name].regret - rows["fast"].regret for rows in measured.values()]
        print(
            f"{name} is behind `fast` by {fmean(gaps):+.2f} ± {stdev(gaps) / len(gaps) ** 0.5:.2f}, over tables"
        )
    for folder in public.FOLDERS:
        print_baselines(folder)


def _print_rows(title: str, rows: dict[str, Summary]) -> None:
    for name, row in rows.items():
        print(f"{title:<12}{name:<28}{row.runs:>10.1f}{row.regret:>8.2f}{row.collapsed:>11}", flush=True)


if __name__ == "__main__":
    main()
