"""What to say of a search that kept to a budget: what it gained, and what it left untried."""

from collections.abc import Iterator

from mtl_search.core.words import count, listed
from mtl_search.result_types import BudgetResults, Gain, Results

_MOST_TASKS = 12


def spent(budget: BudgetResults) -> str:
    whole = "" if budget["runs"] is None else f" of {'about ' * bool(budget['seconds'])}{budget['runs']:.3g}"
    return f"{budget['spent']:.3g}{whole} full runs"


def sureness(gain: Gain | None) -> str:
    if gain is None:
        return "Not tested"
    if gain["is_start"]:
        return "The start stays best"
    clear = "A clear gain over the start" if gain["points"] > 0 else "Worse than the start"
    return {True: clear, False: "Within seed noise", None: "Not tested"}[gain["exceeds_seed_noise"]]


def verdict(results: Results, budget: BudgetResults, split: str) -> str:
    """`split` is the data that scored the winner."""
    chosen, gain = results["comparison"]["choice"], budget["gain"]
    if chosen is None:
        return "No method has won." if results["finished"] else "No method has won so far."
    won = f"What to use: {chosen}, which won the race on validation."
    if gain is None:
        is_lost = results["finished"] and results["methods"][chosen]["seeds"]
        return f"{won} The start has no score to compare it with: it diverged or failed." if is_lost else won
    if gain["is_start"]:
        return (
            f"What to use: the start ({chosen}). Nothing that the budget could try did better on validation."
        )
    # Of many tasks, those that lose most are named.
    tasks = sorted(gain["tasks"].items(), key=lambda each: each[1] if len(gain["tasks"]) > _MOST_TASKS else 0)
    by_task = listed((f"{task} {points:+.2f}%" for task, points in tasks), _MOST_TASKS)
    points = gain["points"]
    return (
        f"{won} On {split} it {'gains' if points >= 0 else 'loses'} {abs(points):.2f} points of Δm "
        f"{'over' if points >= 0 else 'against'} the start. "
        f"By task, in percent of the start's metrics, it gains {by_task}. {_noise(gain)}"
    )


def _noise(gain: Gain) -> str:
    seeds = f"{count(gain['winner_seeds'], 'seed')} against the start's {gain['start_seeds']}"
    if gain["p_value"] is None:
        return (
            f"That may be within seed noise: {seeds} cannot tell. `final_seeds: 3` in a larger budget could."
        )
    test = f"p={gain['p_value']:.2g}; two-sided t-test, {seeds}"
    return f"That {'exceeds' if gain['exceeds_seed_noise'] else 'is within'} seed noise ({test})."


def caveats(results: Results, budget: BudgetResults) -> Iterator[str]:
    methods, chosen = results["methods"], results["comparison"]["choice"]
    if not results["finished"] or chosen is None:
        return
    if (tested := methods[chosen]["test_metrics"]) and not results.get("no_test_split"):
        means = (
            f"{task}.{name} {each['mean']:.4g}" for task in tested for name, each in tested[task].items()
        )
        yield f"The winner's test metrics: {listed(means, _MOST_TASKS)}."
    prices = listed(f"{name} {price:g}" for name, price in budget["prices"].items() if price != 1)
    yield f"It spent {spent(budget)} of equal weights.{f' A run was charged: {prices}.' * bool(prices)}"
    yield "The methods were not tuned alike, and their validation scores are optimistic: this is no fair table of them."
    if cut := {name: each["best_so_far"] for name, each in methods.items() if each["best_so_far"]}:
        trained = listed(f"{name} after {count(each['epochs'], 'epoch')}" for name, each in cut.items())
        yield f"The race cut these, so their rows do not compare with finished runs: {trained}."
    if untried := [name for name, each in methods.items() if not each["candidates"]]:
        yield f"Not tried, for want of budget or of positive losses: {listed(untried)}."
