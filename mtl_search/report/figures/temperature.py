"""UW-SO's temperature: where the best one lies, and how early that shows."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from plotly.colors import sample_colorscale

from mtl_search.report import wording
from mtl_search.report.figures import parts
from mtl_search.report.figures import trials as runs
from mtl_search.report.figures.parts import GREY, Figure, Json, View, axis, colours, scatter
from mtl_search.report.figures.trials import (
    Trial,
    by_learning_rate,
    curve,
    late_range,
    lost_note,
    markers,
    score_title,
)
from mtl_search.search.state import SearchState

_METHOD = "uw-so"
_WIDEST_LINEAR_RATIO = 60
_CUT_SYMBOLS = ("circle-open", "square-open", "triangle-up-open", "triangle-down-open")


def temperature_scores(state: SearchState) -> Figure:
    trials = _trials(state)
    scored = by_learning_rate([each for each in trials if each.score is not None])
    views = [_scores_view(state, lr, cohort) for lr, cohort in scored.items()]
    caption = (
        "UW-SO at the starting weight decay. Filled points trained to the end. Hollow points were stopped early: "
        f"compare them along the dotted line, which has every run at that same epoch.{lost_note(trials)}"
    )
    return Figure("temperature", "Δm against temperature", caption, views, "Learning rate")


def temperature_curves(state: SearchState) -> Figure:
    trained = by_learning_rate([each for each in _trials(state) if np.isfinite(each.curve).any()])
    views = [_curves_view(state, lr, cohort) for lr, cohort in trained.items()]
    caption = (
        "One curve for each temperature T. Dotted curves did not train to the end: a ring marks a pruned run, a "
        "diamond one still running and a cross one that diverged or failed. Double-click to see the full range."
    )
    title = f"{wording.search_split(state.study.protocol).capitalize()} Δm over epochs"
    return Figure("curves", title, caption, views, "Learning rate")


def _trials(state: SearchState) -> list[Trial]:
    """Without the probes, which only measure the losses and cannot win."""
    trials = runs.first_stage_trials(state, _METHOD)
    return sorted((each for each in trials if not each.is_probe), key=_temperature)


def _temperature(trial: Trial) -> float:
    assert trial.run.temperature is not None
    return trial.run.temperature


def _cuts(trials: Sequence[Trial]) -> list[int]:
    return sorted({len(each.curve) for each in trials if each.status == "pruned"})


def _scores_view(state: SearchState, lr: float, trials: Sequence[Trial]) -> View:
    data: list[Json] = []
    for cut, symbol in zip(_cuts(trials), cycle(_CUT_SYMBOLS)):
        reached = [each for each in trials if len(each.curve) >= cut]
        pruned = [each for each in reached if each.status == "pruned" and len(each.curve) == cut]
        early = [state.scoring.score(each.curve[:cut]) for each in reached]
        at_cut = scatter("lines", map(_temperature, reached), early, hoverinfo="skip", showlegend=False)
        at_cut |= {"line": {"color": GREY, "dash": "dot", "width": 1}, "legendgroup": str(cut)}
        rings = markers(pruned, map(_temperature, pruned), GREY, name=pruned[0].ending, legendgroup=str(cut))
        rings["marker"]["symbol"] = symbol
        data += [at_cut, rings]
    finished = colours(())[_METHOD]
    for status, name, colour in (("running", "still running", GREY), ("complete", "finished", finished)):
        if chosen := [each for each in trials if each.status == status]:
            data.append(markers(chosen, map(_temperature, chosen), colour, name=name))
    is_wide = _temperature(trials[-1]) / _temperature(trials[0]) > _WIDEST_LINEAR_RATIO
    xaxis = axis("temperature", zeroline=False, **({"type": "log", "dtick": "D2"} if is_wide else {}))
    scores = [each.score for each in trials if each.score is not None]
    legend = {"orientation": "h", "y": -0.2, "traceorder": "normal"}
    layout = parts.score_layout(xaxis, score_title(state), scores, showlegend=True, legend=legend)
    return View(wording.setting(lr), data, layout)


def _curves_view(state: SearchState, lr: float, trials: Sequence[Trial]) -> View:
    colours = sample_colorscale("Viridis", np.linspace(0, 0.9, len(trials)).tolist())
    data = [
        trace
        for trial, colour in zip(trials, colours, strict=True)
        for trace in curve(trial, f"T = {_temperature(trial):.4g}", colour)
    ]
    cuts = _cuts(trials)
    layout = parts.layout(
        axis("epochs trained", rangemode="tozero", zeroline=False),
        axis(score_title(state), range=late_range(trials)),
        shapes=parts.dashed_lines(cuts),
        annotations=[parts.note_above("cut", cut) for cut in cuts],
        showlegend=True,
        legend={"font": {"size": 11}, "tracegroupgap": 0},
    )
    return View(wording.setting(lr), data, layout)
