"""How the winners do: seed by seed, and task by task."""

from collections.abc import Mapping, Sequence

import numpy as np

from mtl_search.analysis.comparison import seed_scores_on_test
from mtl_search.analysis.results import TimedResults
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.core.scoring import Scoring
from mtl_search.report import wording
from mtl_search.report.figures import parts
from mtl_search.report.figures.parts import INK, Figure, Json, View, axis, colours, hover, named_axis, scatter
from mtl_search.report.tables.layout import shown_metrics
from mtl_search.result_types import Results, Summary

_MOST_TASKS_AS_BARS = 5
_COSTS_THAT_DIFFER = 2
_WHITE_EDGE = {"color": "#fff", "width": 1}
_GAIN_SCALE = [[0, "#e08214"], [0.5, "#ffffff"], [1, "#4393c3"]]


def seed_scores(results: Results) -> Figure | None:
    comparison = results["comparison"]
    if comparison["ranked_by"] != "test_delta_m":
        return None
    data, colour_of = [], colours(results["methods"])
    names = [*comparison["ranking"], *comparison["unranked"]]
    for row, name in enumerate(names):
        seeds, summary = seed_scores_on_test(results["methods"][name]), comparison["scores"].get(name)
        shared = comparison["seeds"] if summary else []
        symbols = ["circle" if seed in shared else "circle-open" for seed in seeds]
        dots = scatter("markers", seeds.values(), [row - 0.12] * len(seeds), name=parts.text(name))
        dots["marker"] = {"color": colour_of[name], "size": 9, "symbol": symbols, "line": _WHITE_EDGE}
        data.append(dots | hover([f"seed {seed}: {wording.points(score)}%" for seed, score in seeds.items()]))
        if summary:
            data.append(_mean_and_spread(name, summary, row + 0.18))
    layout = _row_layout(f"{wording.final_split(results)} {wording.delta_m_name(results)} (%)", names)
    caption = "A dot for each seed, and below them their mean ± standard deviation."
    caption += f" Left of 0 beats {wording.reference_name(results)}."
    if (noise := results["baseline"]["test_delta_m"]) and noise["std"]:
        band = {"type": "rect", "x0": -noise["std"], "x1": noise["std"], "yref": "paper", "y0": 0, "y1": 1}
        layout["shapes"] = [band | {"fillcolor": "#eceef2", "line": {"width": 0}, "layer": "below"}]
        caption += " The grey band is their own standard deviation over seeds."
    if wording.has_unshared_seeds(results):
        caption += " Hollow dots are in no mean, since the methods do not share those seeds."
    return Figure("seeds", "Δm for each final seed", caption, [View("", data, layout)])


def _mean_and_spread(name: str, summary: Summary, y: float) -> Json:
    marker = {"color": INK, "symbol": "square", "size": 5}
    mean = scatter("markers", [summary["mean"]], [y], marker=marker, name=parts.text(f"{name} mean"))
    if summary["std"] is not None:
        mean["error_x"] = {"type": "data", "array": [summary["std"]], "thickness": 1.2, "width": 0}
    return mean | hover(parts.text(f"{name}: {wording.mean_and_spread(summary)}"))


def epoch_costs(results: TimedResults) -> Figure | None:
    times, colour_of = results["epoch_seconds"], colours(results["methods"])
    names = sorted(times.keys() & {*results["methods"], SINGLE_TASK}, key=lambda name: (times[name], name))
    if not names or max(times[name] for name in names) <= _COSTS_THAT_DIFFER * times[names[0]]:
        return None
    bars: Json = {"type": "bar", "orientation": "h", "x": [times[name] for name in names], "hoverinfo": "x"}
    bars["marker"] = {"color": [colour_of[name] for name in names]}
    caption = "With its validation, as the median over each method's runs on this search's workers."
    return Figure("costs", "What an epoch costs", caption, [View("", [bars], _row_layout("seconds", names))])


def _row_layout(title: str, methods: Sequence[str]) -> Json:
    xaxis, yaxis = axis(title), named_axis("", methods, range=[len(methods) - 0.4, -0.6], showgrid=False)
    return parts.layout(xaxis, yaxis, showlegend=False, height=max(380, 80 + 24 * len(methods)))


def task_gains(results: Results) -> Figure | None:
    shown = shown_metrics(results)
    if (reference := shown.pop(SINGLE_TASK)) is None:
        return None
    scoring = Scoring(results["metrics"])
    tasks = [task for task in scoring.scored_tasks if task in reference]
    kind = "equal-weights" if wording.is_joint(results) else SINGLE_TASK
    gains = {
        name: [-scoring.against(metrics, reference, task) for task in tasks]
        for name, metrics in shown.items()
        if metrics and name not in results["comparison"]["unranked"]
    }
    if not gains:
        return None
    seeds = wording.on_seeds(results, results["comparison"]["seeds"])
    caption = (
        f"The mean change of a task's {wording.metrics_split(results)} metrics{seeds} against its {kind} "
        "reference, in percent. Unlike Δm, above 0 is better."
    )
    is_wide = len(tasks) > _MOST_TASKS_AS_BARS or len(gains) > parts.MOST_LINES
    view = (
        _gain_grid(tasks, gains) if is_wide else _gain_bars(tasks, gains, colours(results["methods"]), kind)
    )
    return Figure("tasks", "Each task's gain or loss", caption, [view], is_wide=is_wide)


def _hover(method: str, task: str, gain: float) -> str:
    return parts.text(f"{method}, {task}: {wording.points(gain)}%")


def _gain_bars(
    tasks: Sequence[str], gains: Mapping[str, list[float]], colour_of: Mapping[str, str], kind: str
) -> View:
    data: list[Json] = []
    for method, values in gains.items():
        bars = {"type": "bar", "name": parts.label(method), "x": list(range(len(tasks))), "y": values}
        texts = [_hover(method, task, gain) for task, gain in zip(tasks, values, strict=True)]
        data.append({**bars, "marker": {"color": colour_of[method]}, **hover(texts)})
    layout = parts.layout(named_axis("", tasks), axis(f"gain over {kind} (%)"), showlegend=True)
    return View("", data, layout)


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
        **hover([[_hover(name, task, gains[name][row]) for name in gains] for row, task in enumerate(tasks)]),
        "xgap": 2,
        "ygap": 1,
    }
    xaxis = named_axis("", gains, side="top", showgrid=False)
    yaxis = named_axis("", tasks, autorange="reversed", showgrid=False)
    return View("", [heat], parts.layout(xaxis, yaxis, height=max(240, 100 + 20 * len(tasks))))
