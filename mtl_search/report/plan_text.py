"""A plan as a table."""

from rich.console import Console
from rich.filesize import decimal
from rich.table import Table
from rich.text import Text

from mtl_search.analysis.plan import Plan
from mtl_search.core.methods import EQUAL
from mtl_search.report import wording
from mtl_search.search import stages
from mtl_search.search.bracket import FINAL
from mtl_search.spec.search_space import FEWEST_RUNS

_SPENT_ON = {
    ("baseline", stages.RATES): "single-task baselines",
    ("search", stages.RATES): "the start, and other rates under equal weights",
    ("search", stages.RACE): "the race of methods, with their rates and settings",
    ("final", FINAL): "fresh seeds of the start and, if they fit, the winner",
}


def print_plan(plan: Plan) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    if "budget" in plan:
        _print_budget(console, plan)
    else:
        _print_stages(console, plan)
    if advice := plan.get("features"):
        without = f", without {' and '.join(advice['refused'])}" if advice["refused"] else ""
        console.print(
            f"A gradient method's step tends to cost {advice['price']:.2g} of equal weights, and "
            f"{advice['price_at_features']:.2g} with `problem.gradients: features`{without}. That balances the "
            "tasks at the shared features, so its results differ.",
            soft_wrap=True,
        )


def _print_stages(console: Console, plan: Plan) -> None:
    title = f"{plan['name']}, strategy {plan['strategy']}: the most that `run` can train\n"
    console.print(title, soft_wrap=True)
    console.print(_table(plan))
    lines = ["\nEpochs: {baseline:,} baseline, {search:,} search, {final:,} final.".format(**plan["epochs"])]
    if _varies(plan):
        usual = plan["usual_epochs"]
        lines.append(f"Usually about {usual['baseline']:,} baseline and {usual['search']:,} search.")
    if plan["restarts"]:
        lines.append("The command takes no {checkpoint}, so a paused run starts again. That is counted.")
    if plan["unpruned_epochs"] is None:
        lines.append("No unpruned search to compare with: its weight grid could not be trained.")
    if measured := plan.get("measured"):
        lines += [
            f"Measured on {measured['device']}: the seconds for an epoch above, and "
            f"{decimal(measured['checkpoint_bytes'])} a checkpoint.",
            f"With {measured['workers']} busy workers: {measured['hours']:.3g} hours "
            f"({wording.duration(measured['hours'] * 3600)}), and a peak of {decimal(measured['peak_disk_bytes'])} "
            "of disk for checkpoints.",
        ]
        if measured["start_seconds"]:
            lines.append(
                f"That counts {wording.seconds(measured['load_seconds'])} s once for each worker, and "
                f"{wording.seconds(measured['start_seconds'])} s before the loop each time that a run starts or goes "
                "on. A `problem.function` that loads its data under `functools.cache` pays for it once."
            )
        if _varies(plan):
            lines.append(f"Usually about {wording.duration(measured['usual_hours'] * 3600)}.")
    console.print("\n".join(lines), soft_wrap=True)


def _print_budget(console: Console, plan: Plan) -> None:
    budget, measured = plan["budget"], plan.get("measured")
    runs, seconds = budget["runs"], budget["seconds"] or (measured and measured["worker_hours"] * 3600)
    amounts = [f"{runs:.3g} full runs of equal weights"] if runs else []
    amounts += [f"{wording.duration(seconds)} of one worker"] if seconds else []
    console.print(
        f"{plan['name']}, strategy {plan['strategy']}: at most {', or '.join(amounts)}\n", soft_wrap=True
    )
    table = Table("for", box=None, pad_edge=False, header_style="bold")
    for heading in ("share", *["full runs"] * bool(runs), *["time"] * bool(seconds)):
        table.add_column(heading, justify="right")
    for each in budget["shares"]:
        cells = [f"{each['share'] * runs:.1f}"] if runs else []
        cells += [wording.duration(each["share"] * seconds)] if seconds else []
        table.add_row(_SPENT_ON[each["role"], each["stage"]], f"{each['share']:.0%}", *cells)
    console.print(table)
    prices = budget["prices"]
    if measured:
        times = measured["method_epoch_seconds"]
        prices = {name: times[name] / times[EQUAL] for name in prices}
    start = " ".join(
        f"{name}={wording.setting(value)}" for name, value in budget["start"].items() if name != "method"
    )
    lines = [
        f"\nThe start is {budget['start']['method']} {start}. What a stage leaves goes to the race of methods.",
        f"A run {'costs' if measured else 'is expected to cost'}: "
        + ", ".join(f"{name} {price:.2g}" for name, price in prices.items())
        + ". The search times each method, and begins only those that it could finish.",
    ]
    if runs is None:
        lines.append("The shares depend on how many runs fit in that time. `--measure` finds that out.")
    elif runs < FEWEST_RUNS:
        lines.append(
            f"warning: that is too little for a search, which needs {FEWEST_RUNS} full runs. Raise the budget."
        )
    console.print("\n".join(lines), soft_wrap=True)


def _varies(plan: Plan) -> bool:
    return bool(plan["usual_epochs"] != plan["epochs"])


def _table(plan: Plan) -> Table:
    table = Table("method", "stage", box=None, pad_edge=False, header_style="bold")
    times = plan.get("measured", {}).get("method_epoch_seconds")
    counted = ("runs", "epochs", *(["usual"] if _varies(plan) else []))
    for heading in (*counted, "unpruned", "full grid", *(["s/epoch"] if times else [])):
        table.add_column(heading, justify="right", overflow="fold")
    totals = []
    for name, method in plan["methods"].items():
        own = [stage for stage in plan["stages"] if stage["method"] == name]
        whole = (sum(stage[field] for stage in own) for field in counted)
        totals.append([*whole, method["unpruned"], method["full_grid"]])
        time = [wording.seconds(times[name])] if times else []
        table.add_row(Text(name), "", *map(_count, totals[-1]), *time, style="bold")
        for stage_name in dict.fromkeys(stage["stage"] for stage in own):
            sums = (sum(s[field] for s in own if s["stage"] == stage_name) for field in counted)
            table.add_row("", Text(stage_name), *map(_count, sums))
    grand = (None if None in column else sum(column) for column in zip(*totals, strict=True))
    table.add_row("total", "", *map(_count, grand), style="bold")
    return table


def _count(number: int | None) -> str:
    return "-" if number is None else f"{number:,}"
