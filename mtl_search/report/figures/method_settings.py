"""The settings that a method's `grid` searches."""

from collections.abc import Sequence

from plotly.colors import sample_colorscale

from mtl_search.report import wording
from mtl_search.report.figures import parts
from mtl_search.report.figures.parts import Figure, Json, View, axis
from mtl_search.report.figures.trials import (
    Trial,
    best_of,
    by_learning_rate,
    in_first_stages,
    markers,
    score_title,
    searched_trials,
)
from mtl_search.search.state import SearchState


def grid_scores(state: SearchState, ranking: Sequence[str]) -> Figure | None:
    methods, views = state.study.declared_methods(), []
    for method in (methods[name] for name in ranking if not methods[name].axis):
        trials = [
            each
            for each in in_first_stages(state, searched_trials(state, method.name))
            if each.score is not None
        ]
        for name, values in method.grid.items():
            if trials and len(values) > 1:
                outer = [each.run.params[name] for each in trials if each.run.params[name] not in values]
                shown = sorted({*values, *outer}) if outer else values
                views.append(_view(state, f"{method.label}: {name}", name, shown, trials))
    caption = (
        "The best run at each value and learning rate, at the starting weight decay. Hollow points did not train to "
        "the end, so their scores are those of fewer epochs."
    )
    return (
        Figure("settings", "Δm against a method's own setting", caption, views, "Setting") if views else None
    )


def _view(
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
    labels = [parts.label(wording.setting(value)) for value in values]
    xaxis = axis(parts.label(name), range=[-0.5, len(values) - 0.5], **parts.ticks(labels))
    scores = [score for trace in data for score in trace["y"]]
    return View(title, data, parts.score_layout(xaxis, score_title(state), scores, showlegend=True))
