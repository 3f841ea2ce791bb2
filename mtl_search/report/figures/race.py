"""Every run of a race between methods, as far as it got."""

from collections.abc import Sequence

from mtl_search.report.figures import parts
from mtl_search.report.figures.parts import Figure, View, axis, colours
from mtl_search.report.figures.trials import (
    curve,
    describe,
    late_range,
    lost_note,
    score_title,
    searched_trials,
)
from mtl_search.search.state import SearchState


def race_curves(state: SearchState, ranking: Sequence[str]) -> Figure | None:
    trials = [trial for method in ranking for trial in searched_trials(state, method)]
    if not (drawn := [each for each in trials if each.score is not None]):
        return None
    colour_of, data = colours(state.methods), []
    for method in ranking:
        own = sorted((each for each in drawn if each.run.method == method), key=lambda each: -len(each.curve))
        traces = (trace for each in own for trace in curve(each, describe(each.run), colour_of[method]))
        data += [
            trace | parts.in_legend(method, ranking) | {"showlegend": not index}
            for index, trace in enumerate(traces)
        ]
    layout = parts.layout(
        axis("epochs trained", rangemode="tozero", zeroline=False),
        axis(score_title(state), range=late_range(drawn)),
        showlegend=True,
        legend={"tracegroupgap": 0},
    )
    caption = (
        "One curve for each run; hover for its settings. Dotted curves did not train to the end, and a ring marks "
        f"where one was cut. Double-click to see the full range.{lost_note(trials)}{parts.hidden_note(ranking)}"
    )
    return Figure("race", "The race", caption, [View("", data, layout)], is_wide=True)
