"""Trains a few throw-away epochs on one worker, for `check` and `plan --measure`."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median_low

from mtl_search.core.errors import SearchError
from mtl_search.core.run_config import SINGLE_TASK, RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.core.trainer import ProblemInfo, ProblemSource
from mtl_search.execution.devices import Placement
from mtl_search.execution.executor import Executor
from mtl_search.execution.local.executor import LocalExecutor
from mtl_search.execution.messages import Crashed, Ended, Segment
from mtl_search.search.stages import starting_run
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.search_space import Temperature
from mtl_search.spec.study import Study
from mtl_search.spec.task_checks import check_tasks, check_without_loading


@dataclass(frozen=True)
class Rehearsal:
    study: Study
    info: ProblemInfo
    executor: Executor
    scratch: Path

    def typical_run(self, method: str) -> RunConfig:
        """A run from the middle of the study's grids; for "single-task", of the first task."""
        search, tasks = self.study.search, list(self.info.metrics)
        grid = (search.temperature if isinstance(search.temperature, Temperature) else Temperature()).grid
        return replace(
            starting_run(self.study, method, tasks[0] if method == SINGLE_TASK else None),
            lr=median_low(search.lr),
            temperature=median_low(grid) if method == "uw-so" else None,
            weights=dict.fromkeys(tasks, 1 / len(tasks)) if method == "scalarization" else None,
        )

    def train(self, run: RunConfig, until: int, *, tested: bool = False) -> Ended:
        """Take a run to `until` epochs, from its checkpoint if it has one, just as a search would."""
        directions = self.info.metrics
        ones = {task: dict.fromkeys(metrics, 1.0) for task, metrics in directions.items()}
        average_last = self.study.average_last if self.study.protocol == "fixed" else None
        segment = Segment(
            run=run,
            until=until,
            tested=tested,
            keeps_weights=False,
            scoring=Scoring(directions, ones, average_last),
            folder=str(self.folder(run, tested=tested)),
            checkpoint_seconds=float("inf"),
        )
        while not self.executor.free_workers():
            self.executor.poll(0.1)
        self.executor.submit(segment)
        while True:
            for event in self.executor.poll(0.1):
                if isinstance(event, Crashed):
                    raise SearchError(f"{run.describe()} failed:\n{event.report}")
                if isinstance(event, Ended):
                    return event

    def folder(self, run: RunConfig, *, tested: bool = False) -> Path:
        return self.scratch / ("tested" if tested else "paused") / run.key


@contextmanager
def rehearsing(loaded: LoadedStudy, source: ProblemSource, placement: Placement) -> Iterator[Rehearsal]:
    check_without_loading(loaded)
    silence = loaded.study.execution.silence_seconds
    with (
        tempfile.TemporaryDirectory(prefix="mtl-search-") as scratch,
        closing(LocalExecutor(source, [placement], silence)) as executor,
    ):
        while (info := executor.describe()) is None:
            pass
        check_tasks(loaded, info.metrics)
        yield Rehearsal(loaded.study, info, executor, Path(scratch))
