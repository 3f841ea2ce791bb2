"""The task weights and weighted losses of each method's winner."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from mtl_search.core.scoring import Floats
from mtl_search.report.figures import parts
from mtl_search.report.figures.parts import Figure, Json, View, axis, colours
from mtl_search.search.state import SearchState
from mtl_search.store.record import read_epochs

_ROWS = {"weights": "task weight", "weighted_losses": "weighted loss"}
_TASKS_IN_A_VIEW = 4
_MOST_POINTS = 400_000
_WIDEST_LINEAR_RATIO = 30
_GAP = 0.06
_HEADING: Json = {"xref": "paper", "xanchor": "center", "font": {"size": 13}}

Logs = Mapping[str, Mapping[str, Floats]]
"""Row -> method -> epoch × task."""


def task_weights(state: SearchState, ranking: Sequence[str], record_file: Path) -> Figure | None:
    logs = _read_logs(state, record_file)
    if not logs:
        return None
    tasks = list(state.scoring.directions)
    stride = math.ceil(sum(values.size for row in logs.values() for values in row.values()) / _MOST_POINTS)
    pages = [range(len(tasks))[start:][:_TASKS_IN_A_VIEW] for start in range(0, len(tasks), _TASKS_IN_A_VIEW)]
    caption = "Each method's winning run, as the trainer logged it epoch by epoch."
    caption += parts.hidden_note(ranking)
    if stride > 1:
        caption += f" One epoch in {stride} is drawn."
    looks = {
        method: parts.in_legend(method, ranking) | {"line": {"color": colour, "width": 1.6}}
        for method, colour in colours(state.methods).items()
        if method in ranking
    }
    views = [_view(logs, looks, tasks, page, stride) for page in pages]
    choice = "Tasks" if len(views) > 1 else ""
    return Figure("task-weights", "Task weights and weighted losses", caption, views, choice, is_wide=True)


def _read_logs(state: SearchState, record_file: Path) -> Logs:
    logs: dict[str, dict[str, Floats]] = {}
    tasks = len(state.scoring.directions)
    for method, outcome in state.methods.items():
        # Settings that are given have final seeds and no run of the search's own.
        records = [state.records.get(run.key) for run in (outcome.winner, *outcome.seeds) if run is not None]
        record = next((each for each in records if each and state.status(each) == "complete"), None)
        epochs = read_epochs(record_file, record.run) if record else []
        for row in _ROWS:
            if any(logged := [getattr(epoch, row) for epoch in epochs]):
                logs.setdefault(row, {})[method] = np.array([each or [math.nan] * tasks for each in logged])
    return {row: logs[row] for row in _ROWS if row in logs}


def _view(logs: Logs, looks: Mapping[str, Json], tasks: Sequence[str], page: range, stride: int) -> View:
    data: list[Json] = []
    spans = [_span(column, len(page)) for column in range(len(page))]
    layout = parts.layout(
        {},
        {},
        height=90 + 2 * len(looks) + 210 * len(logs),
        showlegend=True,
        legend={"orientation": "h", "y": -0.3 / len(logs), "tracegroupgap": 0},
        annotations=[
            parts.note_above(parts.label(tasks[task]), sum(span) / 2, **_HEADING)
            for task, span in zip(page, spans, strict=True)
        ],
    )
    listed: set[str] = set()
    for row, (name, by_method) in enumerate(logs.items()):
        for column, task in enumerate(page):
            number = str(index + 1) if (index := row * len(page) + column) else ""
            x, y = f"x{number}", f"y{number}"
            values = np.concatenate([each[:, task] for each in by_method.values()])
            x_title = "epochs trained" if row == len(logs) - 1 else ""
            layout[f"xaxis{number}"] = axis(x_title, domain=spans[column], anchor=y, zeroline=False)
            layout[f"yaxis{number}"] = axis(
                "" if column else _ROWS[name],
                domain=_span(len(logs) - 1 - row, len(logs), 1.6 * _GAP),
                anchor=x,
                **_scale(values[np.isfinite(values)]),
            )
            for method, each in by_method.items():
                place = {"xaxis": x, "yaxis": y, "showlegend": method not in listed}
                curve = each[::stride, task].tolist()
                line = parts.by_epoch("lines" if len(curve) > 1 else "markers", curve, stride)
                data.append(line | looks[method] | place)
                listed.add(method)
    return View(", ".join(tasks[task] for task in page), data, layout)


def _scale(values: Floats) -> Json:
    is_wide = len(values) and values.min() > 0 and values.max() > _WIDEST_LINEAR_RATIO * values.min()
    return {"type": "log", "dtick": 1} if is_wide else {}


def _span(index: int, count: int, gap: float = _GAP) -> list[float]:
    size = (1 + gap) / count
    return [index * size, min(1.0, (index + 1) * size - gap)]
