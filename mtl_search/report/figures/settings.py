"""Δm against the settings on a grid: the learning rate, the weight decay and a method's own."""

from collections.abc import Sequence

from plotly.colors import sample_colorscale

from mtl_search.report import wording
from mtl_search.report.figures import parts
from mtl_search.report.figures import trials as runs
from mtl_search.report.figures.parts import Figure, Json, View, axis, colours, named_axis, scatter
from mtl_search.report.figures.trials import Trial, best_of, by_learning_rate, markers, score_title
from mtl_search.search.state import SearchState


def learning_rate_scores(state: SearchState, ranking: Sequence[str]) -> Figure | None:
    data: list[Json] = []
    shown: list[Trial] = []
    colour_of = colours(state.methods)
    for method in state.methods:
        cohorts = by_learning_rate(runs.first_stage_trials(state, method))
        bests = [best_of(cohorts[lr]) for lr in sorted(cohorts)]
        shown += bests
        is_first = True
        for status in ("complete", "pruned", "running"):
            if chosen := [each for each in bests if each.status == status and each.score is not None]:
                trace = markers(chosen, [each.run.lr for each in chosen], colour_of[method])
                trace["mode"] = "lines+markers" if status == "complete" else "markers"
                data.append(trace | parts.in_legend(method, ranking) | {"showlegend": is_first})
                is_first = False
    if not data:
        return None
    rates = sorted({each.run.lr for each in shown})
    xaxis = axis("learning rate", type="log", tickvals=rates, ticktext=[wording.setting(lr) for lr in rates])
    drawn = ranking[: parts.MOST_LINES]
    scores = [each.score for each in shown if each.score is not None and each.run.method in drawn]
    legend = {"tracegroupgap": 0}
    layout = parts.score_layout(xaxis, score_title(state), scores, showlegend=True, legend=legend)
    caption = (
        "Each method's best run at each learning rate, at the starting weight decay. A point is hollow where no "
        f"run at that rate trained to the end.{runs.lost_note(shown)}{parts.hidden_note(ranking)}"
    )
    return Figure("learning-rate", "Δm against learning rate", caption, [View("", data, layout)])


def weight_decay_grid(state: SearchState, methods: Sequence[str]) -> Figure:
    searched = {method: runs.searched_trials(state, method) for method in methods}
    views = [_grid_view(state, method, trials) for method, trials in searched.items() if trials]
    caption = (
        f"The best {score_title(state)} of each pair; darker is better, and the winner is framed. The search goes "
        "along one line at a time, so blank pairs were never trained."
    )
    return Figure("weight-decay", "Learning rate against weight decay", caption, views, "Method")


def _grid_view(state: SearchState, method: str, trials: Sequence[Trial]) -> View:
    rates = sorted({each.run.lr for each in trials})
    decays = sorted({each.run.weight_decay for each in trials})
    cells: dict[tuple[int, int], list[Trial]] = {}
    for each in trials:
        cells.setdefault((rates.index(each.run.lr), decays.index(each.run.weight_decay)), []).append(each)
    bests = {place: best_of(rivals) for place, rivals in cells.items()}
    finished = {place: each for place, each in bests.items() if each.status == "complete"}
    scores = {place: each.score for place, each in finished.items() if each.score is not None}
    colour = colours(state.methods)[method]
    heat = {
        "type": "heatmap",
        "z": [[scores.get((x, y)) for x in range(len(rates))] for y in range(len(decays))],
        "zmin": min(scores.values(), default=0.0),
        "zmax": parts.without_outliers(list(scores.values())) + 1e-9,
        "colorscale": [[0, parts.faded(colour, 0.55)], [1, parts.faded(colour, 0.08)]],
        "showscale": False,
        "hoverinfo": "skip",
        "xgap": 3,
        "ygap": 3,
    }
    texts = [wording.points(scores[p]) if p in scores else each.status for p, each in bests.items()]
    hover = parts.hover([each.hover() for each in bests.values()])
    words = scatter("text", (x for x, _ in bests), (y for _, y in bests), text=texts, **hover)
    frames = [
        {"type": "rect", "x0": x - 0.5, "x1": x + 0.5, "y0": y - 0.5, "y1": y + 0.5, "line": {"width": 2}}
        for (x, y), each in bests.items()
        if each.run == state.methods[method].winner
    ]
    xaxis, yaxis = _grid_axis("learning rate", rates), _grid_axis("weight decay", decays)
    layout = parts.layout(xaxis, yaxis, shapes=frames, showlegend=False)
    return View(method, [heat, words] if scores else [words], layout)


def _grid_axis(title: str, values: Sequence[float]) -> Json:
    return named_axis(title, map(wording.setting, values), showgrid=False, range=[-0.55, len(values) - 0.45])


def method_setting_scores(state: SearchState, ranking: Sequence[str]) -> Figure:
    methods, views = state.study.declared_methods(), []
    for method in (methods[name] for name in ranking if not methods[name].axis):
        trials = [each for each in runs.first_stage_trials(state, method.name) if each.score is not None]
        for name, values in method.grid.items():
            if trials and len(values) > 1:
                outer = [each.run.params[name] for each in trials if each.run.params[name] not in values]
                shown = sorted({*values, *outer}) if outer else values
                views.append(_setting_view(state, f"{method.label}: {name}", name, shown, trials))
    caption = (
        "The best run at each value and learning rate, at the starting weight decay. Hollow points did not train to "
        "the end, so their scores are those of fewer epochs."
    )
    return Figure("settings", "Δm against a method's own setting", caption, views, "Setting")


def _setting_view(
    state: SearchState, title: str, name: str, values: Sequence[object], trials: Sequence[Trial]
) -> View:
    data: list[Json] = []
    cohorts = sorted(by_learning_rate(trials).items())
    shades = sample_colorscale("Viridis", [0.9 * index / len(cohorts) for index in range(len(cohorts))])
    for (lr, cohort), colour in zip(cohorts, shades, strict=True):
        at_values = ([each for each in cohort if each.run.params[name] == value] for value in values)
        bests = [best_of(rivals) for rivals in at_values if rivals]
        label = f"lr {wording.setting(lr)}"
        for index, status in enumerate(sorted({each.status for each in bests})):
            chosen = [each for each in bests if each.status == status]
            places = [values.index(each.run.params[name]) for each in chosen]
            data.append(markers(chosen, places, colour, name=label, legendgroup=label, showlegend=not index))
    xaxis = named_axis(parts.label(name), map(wording.setting, values), range=[-0.5, len(values) - 0.5])
    scores = [score for trace in data for score in trace["y"]]
    return View(title, data, parts.score_layout(xaxis, score_title(state), scores, showlegend=True))
