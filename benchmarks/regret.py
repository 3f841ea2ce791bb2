"""How good a winner `fast` finds for the epochs it trains, beside `exhaustive` and Optuna's own searches.

    python -m benchmarks.regret

Every search is replayed on recorded curves, once for each seed of each table. Regret is the winner's Δm minus
the best configuration's, both averaged over the table's other seeds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from benchmarks import optuna_peers
from benchmarks.curves.tables import Found, Replay, Table, all_tables, replay_search

HELD_OUT = "lenet"
"""No constant of `fast` or `auto` was chosen with this table in view."""

SCALES = (1.0, 0.03, 30.0)
SAMPLER_SEEDS = 5
FEWER_EPOCHS = 10
MORE_REGRET = 0.5
SHARE_OF_PEERS_REGRET = 0.5


@dataclass(frozen=True)
class Summary:
    """Means over searches, and how many of their winners had collapsed."""

    epochs: float
    regret: float
    collapsed: int

    @classmethod
    def of(cls, table: Table, searches: Sequence[tuple[int, Found]]) -> "Summary":
        return cls(
            fmean(found.epochs for _, found in searches),
            fmean(table.regrets(seed)[found.cell] for seed, found in searches),
            sum(table.is_collapsed(seed, found.cell) for seed, found in searches),
        )

    @classmethod
    def across(cls, summaries: Sequence["Summary"]) -> "Summary":
        return cls(
            fmean(each.epochs for each in summaries),
            fmean(each.regret for each in summaries),
            sum(each.collapsed for each in summaries),
        )


def own_search(table: Table, scale: float = 1.0, **search: Any) -> Summary:
    searches = [(seed, replay_search(Replay(table, seed, scale), **search)) for seed in table.seeds]
    return Summary.of(table, searches)


def peer_search(table: Table, peer: str, multiples: Sequence[float] = (1,)) -> list[Summary]:
    """With these multiples of the epochs that `fast` trained on the same seed."""
    searches = []
    for seed in table.seeds:
        epochs = replay_search(Replay(table, seed), strategy="fast").epochs
        budgets = [round(multiple * epochs) for multiple in multiples]
        for sampler_seed in range(SAMPLER_SEEDS):
            searches.append(
                [(seed, found) for found in optuna_peers.search(table, seed, peer, budgets, sampler_seed)]
            )
    return [Summary.of(table, at_budget) for at_budget in zip(*searches, strict=True)]


def measure(table: Table) -> dict[str, Summary]:
    return {
        "exhaustive": own_search(table, strategy="exhaustive"),
        "paper": own_search(table, strategy="paper"),
        "paper, auto": own_search(table, strategy="paper", temperature="auto"),
        **{f"fast, losses x {scale:g}": own_search(table, scale, strategy="fast") for scale in SCALES},
        **{peer: peer_search(table, peer)[0] for peer in optuna_peers.PRUNERS},
    }


def _verdict(holds: bool) -> str:
    return "met" if holds else "MISSED"


def print_targets(title: str, measured: Sequence[dict[str, Summary]]) -> None:
    rows = {name: Summary.across([each[name] for each in measured]) for name in measured[0]}
    exhaustive = rows["exhaustive"]
    print(f"\n{title}")
    for scale in SCALES:
        fast = rows[f"fast, losses x {scale:g}"]
        fewer, more = exhaustive.epochs / fast.epochs, fast.regret - exhaustive.regret
        print(
            f"  losses x {scale:<4g} against exhaustive: "
            f"{fewer:.1f}x fewer epochs (target {FEWER_EPOCHS}x, {_verdict(fewer >= FEWER_EPOCHS)}); "
            f"regret {more:+.2f} (target +{MORE_REGRET}, {_verdict(more <= MORE_REGRET)}); "
            f"{fast.collapsed} collapsed (target 0, {_verdict(not fast.collapsed)})"
        )
    own = rows["fast, losses x 1"].regret
    for peer in optuna_peers.PRUNERS:
        theirs = rows[peer].regret
        ratio = f"{own / theirs:.2f}x" if theirs else "no ratio"
        print(
            f"  against {peer}: regret {own:.2f} to {theirs:.2f}, {ratio} "
            f"(target {SHARE_OF_PEERS_REGRET}x, {_verdict(own <= SHARE_OF_PEERS_REGRET * theirs)})"
        )


def main() -> None:
    measured = {}
    print(f"{'table':<12}{'search':<28}{'epochs':>8}{'regret':>8}{'collapsed':>11}")
    for table in all_tables():
        measured[table.name] = measure(table)
        for name, row in measured[table.name].items():
            print(f"{table.name:<12}{name:<28}{row.epochs:>8.0f}{row.regret:>8.2f}{row.collapsed:>11}")
        print(f"{table.name:<12}{'fast, with weight decay':<28}{_with_weight_decay(table):>8.0f}", flush=True)
    held_out = measured.pop(HELD_OUT)
    print_targets(
        f"Tables that the constants were chosen on ({', '.join(measured)}):", list(measured.values())
    )
    print_targets(f"Held-out table ({HELD_OUT}):", [held_out])


def _with_weight_decay(table: Table) -> float:
    """The tables hold one weight decay, so every rival ties, which is the line's dearest case."""
    return own_search(table, strategy="fast", weight_decay={}).epochs


if __name__ == "__main__":
    main()
