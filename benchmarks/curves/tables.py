"""Recorded UW-SO learning curves, and the product's search replayed on them.

A table is an `.npz` file with the axes `lr`, `temperature` and `tasks`; `val_error` and `train_loss`, each
seed × lr × temperature × epoch × task; and `reference`, each task's tuned single-task error. Lower is better,
so an accuracy is stored negated.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from mtl_search.core.run_config import RunConfig
from mtl_search.core.scoring import Floats
from mtl_search.search.by_method import Baselines
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.study import Study

RECORDED = Path(__file__).parent
SHARED = [Path(__file__).parents[3] / "shared" / "data" / name for name in ("curves", "conv-curves")]

Cell = tuple[int, int]
"""The indices of a learning rate and a temperature."""


class Found(NamedTuple):
    cell: Cell
    epochs: int


@dataclass(frozen=True)
class Table:
    name: str
    tasks: list[str]
    lr: Floats
    temperature: Floats
    delta_m: Floats
    """Seed × lr × temperature × epoch, in percent; infinite once a run has diverged."""
    losses: Floats

    @classmethod
    def read(cls, path: Path) -> Self:
        with np.load(path) as arrays:
            errors, reference = arrays["val_error"].astype(float), arrays["reference"].astype(float)
            losses = arrays["train_loss"].astype(float)
            delta_m = 100 * ((errors - reference) / abs(reference)).mean(axis=-1)
            delta_m[~np.isfinite(delta_m + losses.sum(axis=-1))] = np.inf
            axes = (arrays[name].astype(float) for name in ("lr", "temperature"))
            return cls(path.stem, arrays["tasks"].tolist(), *axes, delta_m, losses)

    @property
    def seeds(self) -> range:
        return range(len(self.delta_m))

    @property
    def epochs(self) -> int:
        return self.delta_m.shape[-1]

    @cached_property
    def scores(self) -> Floats:
        """The best Δm up to each epoch."""
        return np.where(np.isfinite(self.delta_m), np.minimum.accumulate(self.delta_m, axis=-1), np.inf)

    def cell(self, lr: float, temperature: float) -> Cell:
        """The nearest recorded run on a log scale: interpolating across a collapse would invent values."""
        return int(abs(np.log(self.lr / lr)).argmin()), int(
            abs(np.log(self.temperature / temperature)).argmin()
        )

    def regrets(self, seed: int) -> Floats:
        """Each cell's Δm minus the best cell's, both averaged over the seeds other than `seed`."""
        unseen = np.delete(self.scores[..., -1], seed, axis=0).mean(axis=0)
        return unseen - unseen.min()

    def is_collapsed(self, seed: int, cell: Cell) -> bool:
        """Whether the temperature is below the best for its LR and, on other seeds, 5 points behind equal weights."""
        row = self.regrets(seed)[cell[0]]
        return bool(cell[1] < row.argmin() and row[cell[1]] > row[-1] + 5)


@dataclass(frozen=True)
class Replay:
    """One seed of a table as the search's `History`, with every loss multiplied by `scale`."""

    table: Table
    seed: int
    scale: float = 1.0

    def cell(self, run: RunConfig) -> Cell:
        assert run.temperature is not None
        return self.table.cell(run.lr, run.temperature * self.scale)

    def can_rank(self, run: RunConfig) -> bool:
        return True

    def has(self, run: RunConfig, until: int, tested: bool) -> bool:
        return True

    def score(self, run: RunConfig, until: int) -> float:
        return float(self.table.scores[self.seed, *self.cell(run), until - 1])

    def percent(self, run: RunConfig, until: int) -> float:
        return 1.0

    def curve(self, run: RunConfig, until: int) -> Floats:
        return self.table.delta_m[self.seed, *self.cell(run), :until]

    def losses(self, run: RunConfig, until: int) -> Floats:
        return self.scale * self.table.losses[self.seed, *self.cell(run), :until]

    def decision(self, question: str) -> None:
        return None


def study_for(table: Table, **search: Any) -> Study:
    """A UW-SO study of the table's learning rates, by default with no other weight decay and no wider grid."""
    metrics = {task: {"error": "min"} for task in table.tasks}
    return Study.model_validate(
        {
            "name": table.name,
            "problem": {"trainer": "replay.py:Replay", "metrics": metrics},
            "epochs": table.epochs,
            "methods": ["uw-so"],
            "final_seeds": 0,
            "search": {"lr": table.lr.tolist(), "weight_decay": 1e-5, "widen": False, **search},
        }
    )


def replay_search(replay: Replay, **search: Any) -> Found:
    strategy = strategy_of(study_for(replay.table, **search))
    outcome = strategy.run_methods(replay.table.tasks, replay, Baselines())["uw-so"]
    assert outcome.winner is not None
    return Found(replay.cell(outcome.winner), sum(need.until for need in outcome.needs.values()))


def all_tables() -> list[Table]:
    """The tables beside this file, after those in `../shared` where that folder exists."""
    return [Table.read(path) for folder in (*SHARED, RECORDED) for path in sorted(folder.glob("*.npz"))]
