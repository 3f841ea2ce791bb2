"""The searched runs, each with how far it got."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.core.words import count
from mtl_search.report import wording
from mtl_search.report.figures import parts
from mtl_search.report.figures.parts import Json, hover, scatter, text
from mtl_search.search.state import RunStatus, SearchState

_MOST_WEIGHTS_NAMED = 6
_SOLID, _DOTTED = {"width": 2, "dash": "solid"}, {"width": 1.2, "dash": "dot"}
SYMBOLS: dict[RunStatus, str] = {
    "complete": "circle",
    "pruned": "circle-open",
    "running": "diamond-open",
    "diverged": "x",
    "failed": "x",
}


@dataclass(frozen=True)
class Trial:
    """`score` is Δm over the epochs that were trained, and None for a run that diverged, failed or has none.

    `excess` is how far it is over the goal's limits.
    """

    run: RunConfig
    status: RunStatus
    curve: Floats
    score: float | None
    is_probe: bool
    excess: float = 0.0

    @property
    def ending(self) -> str:
        if self.status == "complete":
            return "finished"
        return f"{self.status} at epoch {len(self.curve)}"

    def hover(self) -> str:
        score = "" if self.score is None else f"Δm {wording.points(self.score)}%, "
        over = f", {self.excess:.3g} over the limits" if self.excess else ""
        return f"{describe(self.run)}<br>{score}{self.ending}{over}"


def searched_trials(state: SearchState, method: str) -> list[Trial]:
    """Neither final seeds nor runs that an edit of the study left behind. Empty until Δm has its reference."""
    outcome, scoring = state.methods.get(method), state.scoring
    if outcome is None or scoring.reference is None:
        return []
    trials = []
    for key, need in outcome.needs.items():
        if (record := state.records.get(key)) and record.run.seed == state.study.seed:
            curve = record.delta_m_curve(scoring)
            score = None if record.stopped else scoring.score(curve[record.chosen(scoring)])
            excess = (
                scoring.excess(record.chosen_row(scoring)) if scoring.limits and score is not None else 0.0
            )
            is_probe = all(stage.startswith("probe") for stage in need.stages)
            trials.append(Trial(record.run, state.status(record), curve, score, is_probe, excess))
    return trials


def first_stage_trials(state: SearchState, method: str) -> list[Trial]:
    """The runs that differ in nothing but the learning rate and their method's own settings."""
    start, trials = state.study.search.weight_decay.start, searched_trials(state, method)
    return [each for each in trials if each.run.weight_decay == start and not each.run.options]


def by_learning_rate(trials: Sequence[Trial]) -> dict[float, list[Trial]]:
    """The rate of the best run comes first."""
    best = best_of(trials).run.lr if trials else None
    rates = sorted({each.run.lr for each in trials}, key=lambda lr: (lr != best, lr))
    return {lr: [each for each in trials if each.run.lr == lr] for lr in rates}


def best_of(trials: Iterable[Trial]) -> Trial:
    """A finished run if there is one, since a score from fewer epochs cannot be compared with it."""
    return min(
        trials, key=lambda each: (each.score is None, -len(each.curve), each.excess, each.score or 0.0)
    )


def markers(trials: Sequence[Trial], x: Iterable[float], colour: str, **more: object) -> Json:
    """Scores of trials of one status."""
    marker = {"color": colour, "symbol": SYMBOLS[trials[0].status], "size": 8}
    scores, texts = [each.score for each in trials], [each.hover() for each in trials]
    return scatter("markers", x, scores, marker=marker, meta=trials[0].status, **hover(texts), **more)


def curve(trial: Trial, name: str, colour: str) -> list[Json]:
    is_complete = trial.status == "complete"
    shared = {"name": name, "legendgroup": trial.run.key}
    line: Json = parts.by_epoch(
        "markers" if is_complete and len(trial.curve) <= 1 else "lines", trial.curve
    ) | {
        "line": {"color": colour} | (_SOLID if is_complete else _DOTTED),
        "hovertemplate": f"{name}, {trial.ending}<br>epoch %{{x}}: %{{y:+.2f}}%<extra></extra>",
        "meta": trial.status,
        "zorder": int(is_complete),
    }
    if is_complete:
        return [line | shared]
    last = int(np.flatnonzero(np.isfinite(trial.curve))[-1])
    marker = {"color": colour, "symbol": SYMBOLS[trial.status], "size": 7}
    end = scatter("markers", [last + 1], [line["y"][last]], marker=marker, showlegend=False)
    return [line | shared, end | shared | parts.hover(trial.hover())]


def late_range(trials: Sequence[Trial]) -> list[float]:
    """The first epochs are far above the differences that decide."""
    curves = [[value for value in each.curve.tolist() if math.isfinite(value)] for each in trials]
    top = parts.without_outliers([max(each[(len(each) - 1) // 3 :]) for each in curves])
    return parts.padded(min(map(min, curves)), top)


def score_title(state: SearchState) -> str:
    return f"{wording.search_split(state.study.protocol)} {state.study.delta_m_name} (%)"


def lost_note(trials: Iterable[Trial]) -> str:
    lost = sum(each.status in ("diverged", "failed") for each in trials)
    return f" Not drawn: {count(lost, 'run')} that diverged or failed." if lost else ""


def describe(run: RunConfig) -> str:
    settings = run.settings()
    if len(run.weights or ()) > _MOST_WEIGHTS_NAMED:
        del settings["weights"]
    listed = ", ".join(f"{name} {wording.setting(value)}" for name, value in settings.items())
    return text(f"{run.owner}: {listed}")
