"""The epochs that the record has gained."""

import json
import math
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import MetricValues
from mtl_search.search.state import SearchState
from mtl_search.store.files import write_atomically
from mtl_search.store.record import read_epochs

# A backlog must not keep the driver from its workers.
_SECONDS_AT_A_TIME = 0.2


@dataclass(frozen=True, kw_only=True)
class EpochReport:
    """One epoch of one run. `epoch` counts from 0, and `time` is in Unix seconds.

    `metrics` and `delta_m` are those of `split`, on which the search scores each epoch. A single-task run has no
    `delta_m`, and `weights` is empty where the trainer logs none. `delta_m_name` says whether Δm is weighted, or
    against equal weights.
    """

    run: RunConfig
    stage: str
    hyperparameters: Mapping[str, Any]
    epoch: int
    time: float
    losses: Mapping[str, float]
    weights: Mapping[str, float]
    split: str
    metrics: MetricValues
    delta_m: float | None
    delta_m_name: str = "Δm"

    def scalars(self) -> dict[str, float]:
        """All its numbers, under names such as `loss/depth` and `val/delta_m`."""
        scalars = {f"loss/{task}": value for task, value in self.losses.items()}
        scalars |= {f"weight/{task}": value for task, value in self.weights.items()}
        for task, metrics in self.metrics.items():
            scalars |= {f"{self.split}/{task}/{name}": value for name, value in metrics.items()}
        name = self.delta_m_name.replace("Δm", "delta_m").replace(" ", "_")
        return scalars if self.delta_m is None else scalars | {f"{self.split}/{name}": self.delta_m}


Sink = Callable[[list[EpochReport], int], None]
"""Gets all epochs of a run so far, and how many of them it has had before."""


class Stream:
    """Gives a sink each epoch once, also across resumes: the file `cursor` remembers how far it has got.

    A multi-task run waits for the references. With `repeats_rescored`, new references or goals send it again.
    """

    def __init__(self, record_file: Path, cursor: Path, sink: Sink, *, repeats_rescored: bool) -> None:
        self._record_file, self._cursor, self._sink = record_file, cursor, sink
        self._repeats_rescored = repeats_rescored

    @cached_property
    def _sent(self) -> dict[str, Any]:
        """Run key -> the epochs sent, and a digest of their references. Read late, once the folder is locked."""
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self._cursor.read_bytes()))
        return {}

    def update(self, state: SearchState) -> None:
        deadline = math.inf if state.finished else time.monotonic() + _SECONDS_AT_A_TIME
        has_news = False
        for key, record in state.records.items():
            if record.run.task is None and state.references.val is None:
                continue
            rescored = self._repeats_rescored and record.run.task is None
            reference = f"{zlib.crc32(state.scoring.key.encode()):x}" if rescored else ""
            sent, sent_against = self._sent.get(key, (0, reference))
            sent = sent if sent_against == reference else 0
            if sent < record.epochs and time.monotonic() < deadline:
                reports = list(self._reports(state, record))
                self._sink(reports, sent)
                self._sent[key], has_news = (len(reports), reference), True
        if has_news:
            write_atomically(self._cursor, json.dumps(self._sent))

    def _reports(self, state: SearchState, record: RunRecord) -> Iterator[EpochReport]:
        run, scoring, now = record.run, state.scoring, record.started
        tasks, curve = scoring.tasks(run.task), record.delta_m_curve(scoring).tolist()
        settings = {"method": run.owner, **state.study.flat_settings(run), "seed": run.seed}
        for index, (epoch, score) in enumerate(zip(read_epochs(self._record_file, run), curve, strict=False)):
            now += epoch.seconds
            yield EpochReport(
                run=run,
                stage=record.stage,
                hyperparameters=settings,
                epoch=index,
                time=now,
                losses=dict(zip(tasks, epoch.losses, strict=True)),
                weights=dict(zip(tasks, epoch.weights, strict=False)),
                split="test" if scoring.average_last else "val",
                metrics=scoring.nest(run.task, epoch.val),
                delta_m=score if run.task is None else None,
                delta_m_name=state.study.delta_m_name,
            )
