"""How the winners do: seed by seed, and task by task."""

from collections.abc import Mapping, Sequence

import numpy as np

from mtl_search.analysis.results import Results
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.core.scoring import Scoring
from mtl_search.report import wording
from mtl_search.report.figures import parts
from mtl_search.report.figures.parts import COLOURS, INK, Figure, Json, View, axis
from mtl_search.report.tables.layout import shown_metrics

_MOST_TASKS_AS_BARS = 5
_GAIN_SCALE = [[0, "#e08214"], [0.5, "#ffffff"], [1, "#4393c3"]]


def seed_scores(results: Results) -> Figure | None:
    comparison = results["comparison"]
    if comparison["ranked_by"] != "test_delta_m":
        return None
    data = []
    for row, name in enumerate(comparison["ranking"]):
        method = results["methods"][name]
        seeds, summary = method["seeds"], method["test_delta_m"]
        dots = {
            "x": summary["values"],
            "y": [row - 0.12] * len(seeds),
            "marker": {"color": COLOURS[name], "size": 9, "line": {"color": "#ffffff", "width": 1}},
            "hovertext": [f"seed {each['seed']}: {wording.points(each['test_delta_m'])}%" for each in seeds],
            "name": name,
        }
        mean = {
            "x": [summary["mean"]],
            "y": [row + 0.18],
            "marker": {"color": INK, "symbol": "square", "size": 5},
            "hovertext": f"{name}: {wording.mean_and_spread(summary)}",
            "name": f"{name} mean",
        }
        if summary["std"] is not None:
            mean["error_x"] = {"type": "data", "array": [summary["std"]], "thickness": 1.2, "width": 0}
        data += [{"type": "scatter", "mode": "markers", "hoverinfo": "text", **each} for each in (dots, mean)]
    yaxis = axis(range=[len(data) / 2 - 0.4, -0.6], showgrid=False, **parts.ticks(comparison["ranking"]))
    layout = parts.layout(axis("test Δm (%)"), yaxis, showlegend=False)
    caption = "A dot for each seed, and below them their mean ± standard deviation. Left of 0 beats single-task runs."
    return Figure("seeds", "Δm for each final seed", caption, [View("", data, layout)])


def task_gains(results: Results) -> Figure | None:
    shown = shown_metrics(results)
    if (reference := shown.pop(SINGLE_TASK)) is None:
        return None
    scoring, tasks = Scoring(results["metrics"]), list(results["metrics"])
    gains = {
        name: [-scoring.against(metrics, reference, task) for task in tasks]
        for name, metrics in shown.items()
        if metrics
    }
    if not gains:
        return None
    split = "test" if results["final_seeds"] else wording.search_split(results["protocol"])
    caption = (
        f"The mean change of a task's {split} metrics against its single-task reference, in percent. "
        "Unlike Δm, above 0 is better."
    )
    is_wide = len(tasks) > _MOST_TASKS_AS_BARS
    view = _gain_grid(tasks, gains) if is_wide else _gain_bars(tasks, gains)
    return Figure("tasks", "Each task's gain or loss", caption, [view], is_wide=is_wide)


def _hover(method: str, task: str, gain: float) -> str:
    return parts.text(f"{method}, {task}: {wording.points(gain)}%")


def _gain_bars(tasks: Sequence[str], gains: Mapping[str, list[float]]) -> View:
    data: list[Json] = [
        {
            "type": "bar",
            "name": method,
            "x": list(range(len(tasks))),
            "y": values,
            "marker": {"color": COLOURS[method]},
            "hovertext": [_hover(method, task, gain) for task, gain in zip(tasks, values, strict=True)],
            "hoverinfo": "text",
        }
        for method, values in gains.items()
    ]
    xaxis = axis(**parts.ticks([parts.label(task) for task in tasks]))
    return View("", data, parts.layout(xaxis, axis("gain over single-task (%)"), showlegend=True))


def _gain_grid(tasks: Sequence[str], gains: Mapping[str, list[float]]) -> View:
    rows = np.array(list(gains.values())).T
    limit = parts.without_outliers(np.abs(rows).ravel().tolist()) or 1.0
    heat = {
        "type": "heatmap",
        "z": rows.tolist(),
        "zmin": -limit,
        "zmax": limit,
        "colorscale": _GAIN_SCALE,
        "colorbar": {"title": {"text": "gain (%)"}, "thickness": 12, "lenmode": "pixels", "len": 180},
        "texttemplate": "%{z:+.1f}",
        "textfont": {"size": 11, "color": INK},
        "hovertext": [
            [_hover(method, task, gains[method][row]) for method in gains] for row, task in enumerate(tasks)
        ],
        "hoverinfo": "text",
        "xgap": 2,
        "ygap": 1,
    }
    xaxis = axis(side="top", showgrid=False, **parts.ticks(list(gains)))
    yaxis = axis(autorange="reversed", showgrid=False, **parts.ticks([parts.label(task) for task in tasks]))
    return View("", [heat], parts.layout(xaxis, yaxis, height=100 + 20 * len(tasks)))
