"""How a run's metrics become one number, the same in the driver and in every worker."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mtl_search.core.delta_m import delta_m
from mtl_search.core.trainer import Directions, MetricValues

Floats = NDArray[np.float64]

_LOG_FLOOR = 1e-12


@dataclass(frozen=True)
class Scoring:
    """Scores runs; lower is better. `task` is always a single-task run's task, or None.

    `reference` is None until the baselines are known. `average_last` is set under the fixed protocol, which
    takes the mean of the last epochs where the tuned protocol takes the best one. With `keeps_tested_epoch`, a
    run that has been tested stays at that epoch when the references or the goal change, and is not trained again.
    """

    directions: Directions
    reference: MetricValues | None = None
    average_last: int | None = None
    keeps_tested_epoch: bool = False

    @property
    def scored_tasks(self) -> list[str]:
        """A task with no metric is weighted like any other, but has no baseline and no part in Δm."""
        return [task for task, metrics in self.directions.items() if metrics]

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
        return "" if task is not None or self.average_last else self.reference_text

    @cached_property
    def reference_text(self) -> str:
        return json.dumps(self.reference, sort_keys=True)

    def is_delta_m(self, task: str | None) -> bool:
        return task is None and self.reference is not None

    def curve(self, task: str | None, rows: Floats) -> Floats:
        """One score for each row: Δm in percent, or else the run's own score.

        A run that is to give the references has none yet. With several metrics, the mean of their logarithms weighs
        relative changes equally, as Δm does. A row with a metric that is not finite has the score NaN.
        """
        with np.errstate(all="ignore"):
            if self.is_delta_m(task):
                terms = 100 * (rows - self._reference_row) / np.abs(self._reference_row)
            elif rows.shape[1] == 1:
                terms = rows
            else:
                terms = np.sign(rows) * np.log1p(np.abs(rows) / _LOG_FLOOR) + np.log(_LOG_FLOOR)
                # An error of exactly 0 would outweigh every other metric, and cannot be a reference.
                terms = np.where(rows == 0, -np.log(_LOG_FLOOR) * self._signs[task], terms)
            # Unlike `sum`, `cumsum` adds in a fixed order, so a score does not depend on the number of rows.
            means: Floats = np.cumsum(terms * self._signs[task], axis=1)[:, -1] / rows.shape[1]
        return np.where(np.isfinite(means), means, np.nan)

    @cached_property
    def _reference_row(self) -> Floats:
        assert self.reference is not None
        return np.array([self.reference[task][metric] for task, metric in self.columns(None)])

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
        columns = self.columns(task)
        return delta_m(
            {(t, m): values[t][m] for t, m in columns},
            {(t, m): reference[t][m] for t, m in columns},
            {(t, m): self.directions[t][m] == "max" for t, m in columns},
        )
