"""How a run's metrics become one number, the same in the driver and in every worker."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from mtl_search.core.delta_m import delta_m
from mtl_search.core.trainer import Directions, MetricValues

Floats = NDArray[np.float64]

OVER_LIMITS = 1e6
"""Under limits, what meets them ranks below this score, and what does not ranks at this plus its excess."""

_LOG_FLOOR = 1e-12
# So that 1.02 against 1 meets a limit of 2.
_ROUNDING = 1e-9
# Where runs miss the limits equally, as scores that are counts do, Δm decides.
_TIE_BREAK = 1e-4


def mean_metrics(runs: Sequence[MetricValues]) -> MetricValues:
    return {
        task: {metric: fmean(run[task][metric] for run in runs) for metric in metrics}
        for task, metrics in runs[0].items()
    }


@dataclass(frozen=True)
class Scoring:
    """Scores runs; lower is better. `task` is always a single-task run's task, or None.

    `reference` is None until the baselines are known. `average_last` is set under the fixed protocol, which
    takes the mean of the last epochs where the tuned protocol takes the best one. With `keeps_tested_epoch`, a
    run that has been tested stays at that epoch when the references or the goal change, and is not trained again.

    `importance` and `limits` are the goal's, by task. A *score* ranks runs, and holds a penalty where a limit is
    broken. What is reported is Δm, which never does.
    """

    directions: Directions
    reference: MetricValues | None = None
    average_last: int | None = None
    keeps_tested_epoch: bool = False
    importance: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, float] = field(default_factory=dict)

    @property
    def scored_tasks(self) -> list[str]:
        """Those that need a reference. Any other is trained alike, but has no baseline and no part in Δm."""
        return [task for task in self.directions if self.weight(task) or task in self.limits]

    def weight(self, task: str) -> float:
        """The weight of each of a task's metrics in Δm."""
        return self.importance.get(task, 1.0) if self.directions[task] else 0.0

    def tasks(self, task: str | None) -> list[str]:
        return list(self.directions) if task is None else [task]

    def columns(self, task: str | None) -> list[tuple[str, str]]:
        """The task and metric of each value in a row of metrics."""
        return [(each, metric) for each in self.tasks(task) for metric in self.directions[each]]

    def nest(self, task: str | None, row: Iterable[float]) -> dict[str, dict[str, float]]:
        nested: dict[str, dict[str, float]] = {}
        for (each, metric), value in zip(self.columns(task), row, strict=True):
            nested.setdefault(each, {})[metric] = float(value)
        return nested

    def selector(self, task: str | None) -> str:
        """Equal for two scorings that choose the same epoch of any run."""
        return "" if task is not None or self.average_last else self.key

    @cached_property
    def key(self) -> str:
        """Equal for two scorings that give the same curves. Folders keep it, so a goal enters only where set."""
        goal = [self.importance, self.limits] if self.importance or self.limits else []
        return " ".join(json.dumps(each, sort_keys=True) for each in (self.reference, *goal))

    def is_delta_m(self, task: str | None) -> bool:
        return task is None and self.reference is not None

    def is_limited(self, task: str | None) -> bool:
        return bool(self.limits) and self.is_delta_m(task)

    def curve(self, task: str | None, rows: Floats) -> Floats:
        """One score for each row. Rows that meet the limits come first, by Δm, and then the nearest to them."""
        plain = self.delta_m_curve(task, rows)
        if not self.is_limited(task):
            return plain
        with np.errstate(all="ignore"):
            excess = self._excess(self._changes(rows))
            over = OVER_LIMITS + excess + _TIE_BREAK * (1 + plain / (100 + np.abs(plain)))
        return np.where(excess > 0, over, np.minimum(plain, OVER_LIMITS - 1))

    def delta_m_curve(self, task: str | None, rows: Floats) -> Floats:
        """For each row, Δm in percent, or else the run's own score. Both follow the importances, and no limit.

        A run that is to give the references has none yet. With several metrics, the mean of their logarithms weighs
        relative changes equally, as Δm does. A row with a metric that is not finite has the score NaN.
        """
        with np.errstate(all="ignore"):
            if self.is_delta_m(task):
                terms = self._relative(rows)
            elif rows.shape[1] == 1:
                terms = rows
            else:
                terms = np.sign(rows) * np.log1p(np.abs(rows) / _LOG_FLOOR) + np.log(_LOG_FLOOR)
                # An error of exactly 0 would outweigh every other metric, and cannot be a reference.
                terms = np.where(rows == 0, -np.log(_LOG_FLOOR) * self._signs[task], terms)
            weights = [self.weight(each) if task is None else 1.0 for each, _ in self.columns(task)]
            # Unlike `sum`, `cumsum` adds in a fixed order, so a score does not depend on the number of rows.
            means: Floats = np.cumsum(terms * self._signs[task] * weights, axis=1)[:, -1] / sum(weights)
        return np.where(np.isfinite(means), means, np.nan)

    def changes(self, row: Floats) -> dict[str, float]:
        """By scored task, the mean change of its validation metrics, in percent. Lower is better."""
        return {task: float(each[0]) for task, each in self._changes(row[None]).items()}

    def excess(self, row: Floats) -> float:
        """The points by which validation metrics miss the limits, summed over tasks. 0 where they meet them."""
        return float(np.sum(self._excess(self._changes(row[None]))))

    def _changes(self, rows: Floats) -> dict[str, Floats]:
        terms = self._relative(rows) * self._signs[None]
        owners = np.array([task for task, _ in self.columns(None)], dtype=object)
        return {
            task: np.cumsum(terms[:, owners == task], axis=1)[:, -1] / len(self.directions[task])
            for task in self.scored_tasks
        }

    def _excess(self, changes: Mapping[str, Floats]) -> Floats:
        over = (changes[task] - limit for task, limit in sorted(self.limits.items()))
        return sum((np.where(each > _ROUNDING, each, 0.0) for each in over), np.zeros(1))

    def _relative(self, rows: Floats) -> Floats:
        return 100 * (rows - self._reference_row) / np.abs(self._reference_row)

    @cached_property
    def _reference_row(self) -> Floats:
        """A task that is not scored may have no reference. Its weight of 0 cancels the 1 that stands in."""
        assert self.reference is not None
        scored = {task: self.reference[task] for task in self.scored_tasks}
        return np.array([scored.get(task, {}).get(metric, 1.0) for task, metric in self.columns(None)])

    @cached_property
    def _signs(self) -> dict[str | None, Floats]:
        return {
            task: np.array([-1.0 if self.directions[t][m] == "max" else 1.0 for t, m in self.columns(task)])
            for task in (None, *self.directions)
        }

    def chosen(self, curve: Floats) -> NDArray[np.intp]:
        """The epochs that a run is scored by: the earliest best one, or the last few. NaN scores are skipped."""
        scored = np.flatnonzero(~np.isnan(curve))
        if self.average_last or not len(scored):
            return scored[-(self.average_last or 0) :]
        return scored[[curve[scored].argmin()]]

    def best_epoch(self, curve: Floats) -> int:
        """The last of the `chosen` epochs, or -1."""
        return int(self.chosen(curve).max(initial=-1))

    def score(self, curve: Floats) -> float | None:
        chosen = self.chosen(curve)
        return float(curve[chosen].mean()) if len(chosen) else None

    def against(self, values: MetricValues, reference: MetricValues, task: str | None = None) -> float:
        """Δm of one set of metrics, over all tasks or one."""
        if task is None and self.importance:
            weights = {each: self.weight(each) * len(self.directions[each]) for each in self.scored_tasks}
            total = sum(weight * self.against(values, reference, each) for each, weight in weights.items())
            return total / sum(weights.values())
        columns = self.columns(task)
        return delta_m(
            {(t, m): values[t][m] for t, m in columns},
            {(t, m): reference[t][m] for t, m in columns},
            {(t, m): self.directions[t][m] == "max" for t, m in columns},
        )
