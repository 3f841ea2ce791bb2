"""What all figures are made of."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from mtl_search.core.methods import DEFAULT_METHODS
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.core.words import count, printable

Json = dict[str, Any]

# Paul Tol's "muted" scheme, which stays distinct with every common kind of colour blindness.
_OF_THE_PAPER = "#88CCEE #DDCC77 #999933 #44AA99 #117733 #CC6677 #AA4499 #332288 #882255"
_OF_THE_OTHERS = (
    "#EE7733 #0077BB #CC3311 #000000 #EE3377 #009988 #8C564B #33BBEE #F0B400 #7E57C2 #66A61E #FF9DA7 #225555 "
    "#B5A4E3 #664400 #9ED9A0 #FFB380 #5F7DA8"
)
MOST_LINES = 9
"""So many methods can be told apart in one plot."""
INK = "#1f2430"
GREY = "#767c88"

_LONGEST_LABEL = 28
_LONGEST_TITLE = 40
_OUTLIER_SPREADS = 3


@dataclass(frozen=True)
class View:
    """One Plotly figure."""

    label: str
    data: list[Json]
    layout: Json


@dataclass(frozen=True)
class Figure:
    """Its reader switches among `views` with a menu called `choice`; with no view it is left out."""

    name: str
    title: str
    caption: str
    views: list[View]
    choice: str = ""
    is_wide: bool = False


def colours(methods: Iterable[str]) -> dict[str, str]:
    """The paper's methods have theirs in every report, and the others take theirs in the study's order."""
    fixed = dict(zip(DEFAULT_METHODS, _OF_THE_PAPER.split(), strict=True)) | {SINGLE_TASK: "#AAAAAA"}
    others = (method for method in dict.fromkeys(methods) if method not in fixed)
    return fixed | dict(zip(others, cycle(_OF_THE_OTHERS.split())))


def in_legend(method: str, ranking: Sequence[str]) -> Json:
    """What names a method's trace. Beyond the best few it is hidden, until a click on the legend."""
    rank = ranking.index(method)
    visible = rank < MOST_LINES or "legendonly"
    return {"name": label(method), "legendgroup": method, "legendrank": rank, "visible": visible}


def hidden_note(ranking: Sequence[str]) -> str:
    is_long = len(ranking) > MOST_LINES
    return f" The best {MOST_LINES} methods are drawn: click the legend for others." if is_long else ""


def text(words: str) -> str:
    """Plotly reads tags in every label."""
    return html.escape(printable(words), quote=False)


def label(words: str) -> str:
    return text(words if len(words) <= _LONGEST_LABEL else f"{words[:13]}…{words[-14:]}")


def drawn(values: Iterable[float]) -> list[float | None]:
    """Six digits keep a curve small, and a value that is not finite leaves a gap."""
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values]


def axis(title: str = "", **more: Any) -> Json:
    look = {"gridcolor": "#eceef2", "zerolinecolor": "#aab0bb", "automargin": True, "exponentformat": "e"}
    lines = textwrap.wrap(title, _LONGEST_TITLE, break_long_words=False, break_on_hyphens=False)
    return {**look, "title": {"text": "<br>".join(lines), "standoff": 8}, **more}


def named_axis(title: str, names: Iterable[str], **more: Any) -> Json:
    """An axis with these names at 0, 1, 2 and so on, even where they look like numbers or dates."""
    labels = [label(name) for name in names]
    return axis(title, tickvals=list(range(len(labels))), ticktext=labels, zeroline=False, **more)


def scatter(mode: str, x: Iterable[float], y: Iterable[float | None], **more: Any) -> Json:
    return {"type": "scatter", "mode": mode, "x": list(x), "y": list(y), **more}


def by_epoch(mode: str, values: Iterable[float], stride: int = 1) -> Json:
    """A curve whose first value is that after one epoch."""
    return {"type": "scatter", "mode": mode, "x0": 1, "dx": stride, "y": drawn(values)}


def hover(texts: str | Sequence[object]) -> Json:
    """Shown in place of the coordinates: one text for a trace, or one for each point."""
    return {"hovertext": texts, "hoverinfo": "text"}


def dashed_lines(xs: Iterable[float]) -> list[Json]:
    line = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "line": {"dash": "dash", "width": 1}}
    return [{**line, "x0": x, "x1": x} for x in xs]


def note_above(words: str, x: float, **more: Any) -> Json:
    return {"text": words, "x": x, "y": 1, "yref": "paper", "yanchor": "bottom", "showarrow": False, **more}


def layout(xaxis: Json, yaxis: Json, **more: Any) -> Json:
    return {
        "height": 380,
        "margin": {"l": 10, "r": 10, "t": 28, "b": 10},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "hovermode": "closest",
        "hoverlabel": {"align": "left", "namelength": -1},
        "xaxis": xaxis,
        "yaxis": yaxis,
        **more,
    }


def score_layout(xaxis: Json, title: str, scores: Sequence[float], **more: Any) -> Json:
    """For Δm on the y axis, where a few collapsed runs must not flatten the rest."""
    top = without_outliers(scores)
    if not (hidden := sum(score > top for score in scores)):
        return layout(xaxis, axis(title), **more)
    note = f"{count(hidden, 'point')} above this range: double-click to see all"
    annotation = note_above(note, 0, xref="paper", xanchor="left", font={"color": GREY})
    return layout(xaxis, axis(title, range=padded(min(scores), top)), annotations=[annotation], **more)


def without_outliers(scores: Sequence[float]) -> float:
    """The highest score that is not far above the better three quarters."""
    if len(scores) < 4:
        return max(scores, default=0.0)
    low, upper = min(scores), float(np.quantile(scores, 0.75, method="lower"))
    return max(score for score in scores if score <= upper + _OUTLIER_SPREADS * max(upper - low, 1.0))


def padded(low: float, high: float) -> list[float]:
    margin = 0.07 * (high - low) or 1.0
    return [low - margin, high + margin]


def faded(colour: str, opacity: float) -> str:
    return f"rgba({', '.join(str(part) for part in bytes.fromhex(colour[1:]))}, {opacity})"
