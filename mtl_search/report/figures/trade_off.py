"""What each task gains at the cost of the others, and the runs that no other beats on both."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from mtl_search.core.run_config import RunConfig
from mtl_search.report import wording
from mtl_search.report.figures import parts
from mtl_search.report.figures.parts import GREY, INK, Figure, Json, View, axis, colours, hover, scatter
from mtl_search.report.figures.trials import describe
from mtl_search.search.bracket import FINAL
from mtl_search.search.state import SearchState

Point = tuple[float, float]
Changes = Mapping[RunConfig, Mapping[str, float]]

_STAR = {"symbol": "star", "size": 18, "line": {"color": INK, "width": 1.2}}


def trade_off(state: SearchState, ranking: Sequence[str], choice: str | None) -> Figure | None:
    scoring, tasks = state.scoring, state.scoring.scored_tasks
    if scoring.reference is None or len(tasks) < 2:
        return None
    # Settings that are given have final seeds and no run of the search's own.
    records = [
        record
        for outcome in state.methods.values()
        for key, need in outcome.needs.items()
        if need.stage != FINAL or not outcome.candidates
        if (record := state.records.get(key)) and state.status(record) == "complete"
    ]
    if not records:
        return None
    changes = {each.run: scoring.changes(each.chosen_row(scoring)) for each in records}
    winner = state.methods[choice].winner if choice else None
    if winner not in changes:
        seeds = (each for each in records if each.run.method == choice)
        best = min(seeds, key=lambda each: each.score(scoring, each.epochs), default=None)
        winner = best.run if best else None
    # The menu opens on the task on which the winner does worst.
    shown = (
        tasks[:1] if len(tasks) == 2 else sorted(tasks, key=lambda t: -changes[winner][t] if winner else 0)
    )
    views = [_view(state, ranking, changes, winner, task) for task in shown]
    caption = (
        f"Each finished run's {wording.search_split(state.study.protocol)} metrics against the references; up and "
        "to the right is better. Rings mark the Pareto front, which no run beats on both axes. The star is the "
        f"winner.{' Shaded parts break a limit.' * bool(scoring.limits)}{parts.hidden_note(ranking)}"
    )
    return Figure("trade-off", "The trade-off between tasks", caption, views, "Task" * (len(views) > 1))


def pareto_front(points: Sequence[Point]) -> list[Point]:
    """The points that no other matches on both axes and exceeds on one, from right to left."""
    front: list[Point] = []
    for point in sorted(points, reverse=True):
        if not front or point[1] > front[-1][1]:
            front.append(point)
    return front


def _view(
    state: SearchState, ranking: Sequence[str], changes: Changes, winner: RunConfig | None, task: str
) -> View:
    others, colour_of = [each for each in state.scoring.scored_tasks if each != task], colours(state.methods)
    gains = {run: (-each[task], -fmean(each[other] for other in others)) for run, each in changes.items()}

    def trace(runs: Sequence[RunConfig], **marker: object) -> Json:
        xs, ys = zip(*(gains[run] for run in runs), strict=True)
        texts = [f"{describe(run)}<br>{gains[run][0]:+.2f}%, {gains[run][1]:+.2f}%" for run in runs]
        return scatter(
            "markers", xs, ys, marker={"color": colour_of[runs[0].method], **marker}, **hover(texts)
        )

    front = pareto_front(list(gains.values()))
    line = {"color": GREY, "width": 1.5, "shape": "hv"}
    rings = {"color": GREY, "symbol": "circle-open", "size": 13}
    look: Json = {"name": "Pareto front", "line": line, "marker": rings, "hoverinfo": "skip"}
    data = [scatter("lines+markers", *zip(*front, strict=True), **look)]
    for method in ranking:
        if runs := [run for run in gains if run.method == method]:
            data.append(trace(runs, size=7, opacity=0.85) | parts.in_legend(method, ranking))
    if winner is not None:
        data.append(trace([winner], **_STAR) | {"name": "winner"})
    over = "equal weights" if state.study.baseline == "joint" else "single-task"
    names = (parts.label(task), parts.label(others[0]) if len(others) == 1 else "other tasks' mean")
    axes, shapes = [], []
    for index, (name, limited) in enumerate(zip(names, ([task], others), strict=True)):
        # A few collapsed runs must not flatten the rest.
        values = [point[index] for point in gains.values()]
        marked = [point[index] for point in (*front, *([gains[winner]] if winner else []))]
        low, high = min(-parts.without_outliers([-each for each in values]), *marked), max(values)
        if len(limited) == 1 and (limit := state.scoring.limits.get(limited[0])) is not None:
            low, high = min(low, -limit), max(high, -limit)
            shapes.append(_shade("xy"[index], "yx"[index], min(*values, low) - (high - low) - 1, -limit))
        axes.append(axis(f"{name}: gain over {over} (%)", range=parts.padded(low, high)))
    return View(task, data, parts.layout(*axes, shapes=shapes, showlegend=True, legend={"tracegroupgap": 0}))


def _shade(along: str, across: str, start: float, end: float) -> Json:
    band = {f"{along}0": start, f"{along}1": end, f"{across}ref": "paper", f"{across}0": 0, f"{across}1": 1}
    return {
        "type": "rect",
        "fillcolor": "rgba(204, 51, 17, 0.08)",
        "line": {"width": 0},
        "layer": "below",
        **band,
    }
