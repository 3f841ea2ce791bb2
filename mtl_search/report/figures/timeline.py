"""What each worker trained, and when."""

import re
from collections.abc import Sequence

from mtl_search.core.records import Stint
from mtl_search.report.figures import parts
from mtl_search.report.figures.parts import Figure, Json, View, axis, colours
from mtl_search.report.figures.trials import describe
from mtl_search.search.state import SearchState

_SHORTEST_BREAK_SECONDS = 60
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_MOST_WORKERS_NAMED = 32


def worker_timeline(state: SearchState, stints: Sequence[Stint]) -> Figure | None:
    # A search that is running may have begun a run since its state was read.
    stints = [each for each in stints if each.run in state.records]
    if not stints:
        return None
    placed, breaks = without_breaks(stints)
    length = max(start + each.ended - each.started for start, each in placed)
    unit, seconds = next((each for each in _UNITS if length >= 3 * each[1]), _UNITS[-1])
    workers = sorted({each.worker for each in stints}, key=_natural_order)
    colour_of = colours([*state.methods, *(record.run.method for record in state.records.values())])
    bars: dict[tuple[str, bool], Json] = {}
    for start, stint in placed:
        record = state.records[stint.run]
        method, status = record.run.method, state.status(record)
        kind = (method, status == "complete")
        trace = bars.setdefault(kind, _empty_bars(*kind, colour_of[method]))
        trace["base"].append(start / seconds)
        trace["x"].append((stint.ended - stint.started) / seconds)
        trace["y"].append(workers.index(stint.worker))
        trained = f"seed {record.run.seed}, from epoch {stint.first_epoch} to {stint.end_epoch}"
        trace["hovertext"].append(f"{describe(record.run)}<br>{trained}, {status}")
    for (method, is_complete), trace in bars.items():
        trace["showlegend"] = is_complete or (method, True) not in bars
    is_named = len(workers) <= _MOST_WORKERS_NAMED
    layout = parts.layout(
        axis(unit, zeroline=False),
        parts.named_axis("", workers, autorange="reversed", showgrid=False, showticklabels=is_named),
        barmode="overlay",
        height=150 + 2 * len(bars) + 26 * min(len(workers), _MOST_WORKERS_NAMED),
        shapes=parts.dashed_lines(each / seconds for each in breaks),
        showlegend=True,
        legend={"orientation": "h", "y": 1, "yanchor": "bottom", "tracegroupgap": 0, "traceorder": "normal"},
    )
    caption = "A bar for each stretch of a run. Hatched bars are runs that did not train to the end."
    if breaks:
        caption += " A dashed line stands for a time in which nothing ran, which is left out."
    view = View("", list(bars.values()), layout)
    return Figure("timeline", "Timeline of the workers", caption, [view], is_wide=True)


def without_breaks(stints: Sequence[Stint]) -> tuple[list[tuple[float, Stint]], list[float]]:
    """Each segment's start on a clock that skips the times when nothing ran, and where it skipped."""
    ordered = sorted(stints, key=lambda each: each.started)
    origin = busy_until = ordered[0].started
    placed, breaks = [], []
    for stint in ordered:
        if stint.started - busy_until > _SHORTEST_BREAK_SECONDS:
            breaks.append(busy_until - origin)
            origin += stint.started - busy_until
        busy_until = max(busy_until, stint.ended)
        placed.append((stint.started - origin, stint))
    return placed, breaks


def _natural_order(name: str) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(12), name)


def _empty_bars(method: str, is_complete: bool, colour: str) -> Json:
    marker: Json = {"color": colour, "line": {"color": "#ffffff", "width": 0.3}}
    if not is_complete:
        marker["pattern"] = {"shape": "/", "size": 5, "solidity": 0.35}
    columns: Json = {"base": [], "x": [], "y": [], "hovertext": []}
    look = {"type": "bar", "orientation": "h", "width": 0.8, "marker": marker, "hoverinfo": "text"}
    return {**look, **columns, "name": parts.label(method), "legendgroup": method}
