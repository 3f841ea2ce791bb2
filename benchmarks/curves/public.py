"""Other people's single-task curves of deep networks, and a baseline's search replayed on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.study import Study

FOLDERS = [Path(__file__).parents[3] / "shared" / "data" / name for name in ("lr-curves", "more-lr-curves")]
_RATES = 5
_DENSE = 20


@dataclass(frozen=True)
class RateCurves:
    """One seed's errors, rate × epoch, as the search's `History`. A rate off the table's ends diverges."""

    name: str
    lr: Floats
    errors: Floats

    @cached_property
    def _best_so_far(self) -> Floats:
        return np.where(np.isfinite(self.errors), np.fmin.accumulate(self.errors, axis=1), np.inf)

    def can_rank(self, run: RunConfig) -> bool:
        return True

    def has(self, run: RunConfig, until: int, tested: bool) -> bool:
        return True

    def score(self, run: RunConfig, until: int) -> float:
        is_known = self.lr[0] / 1.5 < run.lr < self.lr[-1] * 1.5
        return float(self._best_so_far[self._row(run), until - 1]) if is_known else np.inf

    def percent(self, run: RunConfig, until: int) -> float:
        return self.score(run, until) / 100

    def curve(self, run: RunConfig, until: int) -> Floats:
        return self.errors[self._row(run), :until]

    losses = curve

    def decision(self, question: str) -> None:
        return None

    def _row(self, run: RunConfig) -> int:
        return int(abs(np.log(self.lr / run.lr)).argmin())

    def grids(self, *, short: bool = False) -> list[list[float]]:
        """Each five adjacent rates that hold the best one; or, if `short`, those that stop one step before it."""
        best = int(self._best_so_far[:, -1].argmin())
        if short:
            sides = (self.lr[:best][-_RATES:], self.lr[best + 1 :][:_RATES])
            return [side.tolist() for side in sides if len(side) > 1]
        starts = range(max(0, best - _RATES + 1), min(best, max(0, len(self.lr) - _RATES)) + 1)
        return [self.lr[start : start + _RATES].tolist() for start in starts]

    def search(self, grid: Sequence[float], **search: Any) -> tuple[float, float]:
        """By how many percent the winner's error exceeds the table's lowest, and the full runs that it took."""
        epochs = self.errors.shape[1]
        problem = {"trainer": "replay.py:Replay", "metrics": {"task": {"error": "min"}}}
        fields = {"lr": grid, "weight_decay": 0, **search}
        study = Study.model_validate(
            {"name": self.name, "problem": problem, "epochs": epochs, "final_seeds": 0, "search": fields}
        )
        outcome = strategy_of(study).run_baselines(["task"], self)["task"]
        assert outcome.winner is not None
        lost = 100 * (self.score(outcome.winner, epochs) / self._best_so_far[:, -1].min() - 1)
        return lost, sum(need.until for need in outcome.needs.values()) / epochs


def all_curves(folders: Sequence[Path] = FOLDERS) -> Iterator[RateCurves]:
    """Tables that vary the rate alone, by seed and weight decay. Dense ones give two grids of 2.5 to a decade."""
    for path in (path for folder in folders for path in sorted(folder.glob("*.npz"))):
        with np.load(path) as arrays:
            if "warmup_factor" in arrays:
                continue
            lr, errors = arrays["lr"].astype(float), arrays["val_error"].astype(float)
            decays = arrays["weight_decay"] if "weight_decay" in arrays else np.zeros(len(lr))
        for decay in np.unique(decays):
            rows = np.flatnonzero(decays == decay)
            for some in (rows[::2], rows[1::2]) if len(rows) > _DENSE else (rows,):
                yield from (RateCurves(path.stem, lr[some], seed[some]) for seed in errors)
