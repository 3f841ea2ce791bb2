"""What a sampler tried, one setting at a time."""

from collections.abc import Sequence

from mtl_search.report import wording
from mtl_search.report.figures import parts
from mtl_search.report.figures.parts import GREY, Figure, View, axis, colours
from mtl_search.report.figures.trials import lost_note, markers, score_title, searched_trials
from mtl_search.search.axes.base import Dimension
from mtl_search.search.state import SearchState
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.ranges import Range


def sampled_scores(state: SearchState, ranking: Sequence[str]) -> Figure:
    study, views = state.study, []
    trials = {name: searched_trials(state, name) for name in ranking}
    for name in (name for name in ranking if any(each.score is not None for each in trials[name])):
        space = strategy_of(study).space(study.declared_methods()[name], list(state.scoring.directions))
        for setting, dimension in space.dimensions().items():
            if isinstance(dimension, Range) or len(dimension) > 1:
                views.append(_view(state, name, setting, dimension))
    caption = (
        "One point for each trial; the other settings differ between them too. Hollow points were cut, so their "
        f"scores are those of fewer epochs.{lost_note(each for some in trials.values() for each in some)}"
    )
    return Figure("samples", "Δm against each setting", caption, views, "Setting", is_wide=True)


def _view(state: SearchState, method: str, setting: str, dimension: Dimension) -> View:
    trials, data = [each for each in searched_trials(state, method) if each.score is not None], []
    for status in sorted({each.status for each in trials}):
        chosen = [each for each in trials if each.status == status]
        values = [state.study.flat_settings(each.run)[setting] for each in chosen]
        places = values if isinstance(dimension, Range) else list(map(dimension.index, values))
        colour = colours(state.methods)[method] if status == "complete" else GREY
        data.append(markers(chosen, places, colour, name=status))
    if isinstance(dimension, Range):
        xaxis = axis(parts.label(setting), type="log" if dimension.log else "linear", zeroline=False)
    else:
        xaxis = parts.named_axis(parts.label(setting), map(wording.setting, dimension))
    scores = [score for trace in data for score in trace["y"]]
    layout = parts.score_layout(xaxis, score_title(state), scores, showlegend=True)
    return View(f"{method}: {setting}", data, layout)
