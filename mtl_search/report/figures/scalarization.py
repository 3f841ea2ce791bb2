"""Parallel coordinates of the scalarization weights.

They are drawn as plain lines: Plotly's own `parcoords` needs WebGL, and cannot end a pruned run's line early.
"""

from collections.abc import Sequence

from mtl_search.report import wording
from mtl_search.report.figures import parts
from mtl_search.report.figures import trials as runs
from mtl_search.report.figures.parts import GREY, Figure, Json, View, axis, colours, scatter
from mtl_search.report.figures.trials import Trial, by_learning_rate, lost_note, score_title
from mtl_search.search.state import SearchState

_METHOD = "scalarization"
_COLOUR = colours(())[_METHOD]
_MOST_LINES = 150


def scalarization_weights(state: SearchState) -> Figure:
    trials = runs.first_stage_trials(state, _METHOD)
    cohorts = by_learning_rate([each for each in trials if each.score is not None])
    caption = (
        "One line for each set of task weights, ending at its Δm; stronger lines are better, and the thick one is "
        f"the best. Dotted lines did not train to the end, and stop short of Δm.{lost_note(trials)}"
    )
    if any(len(cohort) > _MOST_LINES for cohort in cohorts.values()):
        caption += f" Only the best {_MOST_LINES} of each learning rate are drawn."
    views = [_view(state, lr, cohort) for lr, cohort in cohorts.items()]
    return Figure("scalarization", "Scalarization weights", caption, views, "Learning rate", is_wide=True)


def _view(state: SearchState, lr: float, trials: Sequence[Trial]) -> View:
    tasks = list(state.scoring.directions)
    ranked = sorted(trials, key=lambda each: (-len(each.curve), each.excess, each.score))[:_MOST_LINES]
    scores = [each.score for each in ranked if each.status == "complete" and each.score is not None]
    heaviest = max(weight for each in ranked for weight in (each.run.weights or {}).values())
    weight_range = [0.0, 1.05 * heaviest]
    score_range = parts.padded(min(scores, default=0.0), max(scores, default=0.0))
    # Δm stands apart by a share of the width, however many tasks there are.
    score_x = len(tasks) - 1 + max(1.0, len(tasks) / 6)
    data: list[Json] = []
    for rank, trial in reversed(list(enumerate(ranked))):
        x: list[float] = list(range(len(tasks)))
        y = [(trial.run.weights or {})[task] for task in tasks]
        line = {"color": GREY, "dash": "dot", "width": 1}
        if trial.status == "complete" and trial.score is not None:
            share = (trial.score - score_range[0]) / (score_range[1] - score_range[0])
            x, y = [*x, score_x], [*y, share * weight_range[1]]
            colour = parts.faded(_COLOUR, round(0.12 + 0.88 * (1 - rank / len(scores)) ** 4, 2))
            line = {"color": colour, "width": 1.3 if rank else 4}
        trace = scatter("lines", x, parts.drawn(y), line=line, meta=trial.status)
        data.append(trace | parts.hover(trial.hover()))
    ends = scatter("markers", [score_x] * len(scores), scores, yaxis="y2", hoverinfo="y", cliponaxis=False)
    data.append(ends | {"marker": {"color": _COLOUR, "size": 5}})
    fixed = {"zeroline": False, "fixedrange": True}
    ticks = {"tickvals": [*range(len(tasks)), score_x], "ticktext": [*map(parts.label, tasks), "Δm"]}
    xaxis = axis("", range=[-0.01 * score_x, 1.01 * score_x], gridcolor="#aab0bb", ticklabelstandoff=8)
    right = axis(score_title(state), range=score_range, overlaying="y", side="right", tickmode="auto")
    left = axis("task weight", range=weight_range, showgrid=False)
    right |= {"showgrid": False, "visible": bool(scores)}
    xaxis, left, right = (each | fixed for each in (xaxis | ticks, left, right))
    layout = parts.layout(xaxis, left, yaxis2=right, showlegend=False, height=420)
    return View(wording.setting(lr), data, layout)
