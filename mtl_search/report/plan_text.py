"""A plan as a table."""

from rich.console import Console
from rich.filesize import decimal
from rich.table import Table
from rich.text import Text

from mtl_search.analysis.plan import Plan
from mtl_search.report import wording


def print_plan(plan: Plan) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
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
