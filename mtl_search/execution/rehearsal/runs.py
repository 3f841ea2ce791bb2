"""Trains a few throw-away epochs on one worker, for `check` and `plan --measure`."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median_low

from mtl_search.core.errors import SearchError
from mtl_search.core.methods import BASELINE, Method
from mtl_search.core.run_config import RunConfig
from mtl_search.core.trainer import ProblemInfo, ProblemSource
from mtl_search.execution.devices import Placement
from mtl_search.execution.executor import Executor
from mtl_search.execution.local.executor import LocalExecutor
from mtl_search.execution.messages import Crashed, Ended, Segment
from mtl_search.search.strategy import strategy_of
from mtl_search.spec.loading import LoadedStudy
from mtl_search.spec.study import Study
from mtl_search.spec.task_checks import check_tasks, check_without_loading


@dataclass(frozen=True)
class Rehearsal:
    study: Study
    info: ProblemInfo
    executor: Executor
    scratch: Path
    load_seconds: float

    def typical_run(self, method: Method, task: str | None = None) -> RunConfig:
        """A run from the middle of the study's grids."""
        strategy = strategy_of(self.study)
        space = strategy.space(method, list(self.info.metrics), task)
        return strategy.given_run(space) or space.own.typical(
            replace(space.start, lr=median_low(space.rates.grid))
        )

    def baselines(self) -> list[RunConfig]:
        return [self.typical_run(BASELINE, task) for task in self.study.baseline_tasks(self.info.metrics)]

    def train(self, run: RunConfig, until: int, *, tested: bool = False) -> Ended:
        """Take a run to `until` epochs, from its checkpoint if it has one, just as a search would."""
        directions = self.info.metrics
        ones = {task: dict.fromkeys(metrics, 1.0) for task, metrics in directions.items()}
        segment = Segment(
            run=run,
            until=until,
            tested=tested,
            keeps_weights=False,
            scoring=replace(self.study.scoring(directions), reference=ones),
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
    started = time.monotonic()
    with (
        tempfile.TemporaryDirectory(prefix="mtl-search-") as scratch,
        closing(LocalExecutor(source, [placement], silence)) as executor,
    ):
        while (info := executor.describe()) is None:
            pass
        check_tasks(loaded, info.metrics)
        yield Rehearsal(loaded.study, info, executor, Path(scratch), time.monotonic() - started)
