"""The decisions of a search in folder format 1, which recorded none.

The `fast` of that time is gone, so its winners are read from the runs that it left: a stage varies the winner of the
one before. It tuned baselines as `exhaustive` does.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.migration.reader import AlreadyCut, Reader
from mtl_search.search import stages
from mtl_search.search.axes.ladder import EQUAL_WEIGHTS
from mtl_search.search.axes.space import Space
from mtl_search.search.bracket import FINAL, Bracket, NoWinner, Waiting
from mtl_search.search.by_method import Baselines
from mtl_search.search.grids import share_of

_LATER_STAGES = (stages.WEIGHT_DECAY, stages.LINE, FINAL)
_MOST_SURVIVORS = 6


class Format1Reader(Reader):
    """Asks for what the record shows, and for nothing else."""

    def first_run(self, space: Space, baselines: Baselines) -> RunConfig:
        return space.start

    def tune_settings(self, bracket: Bracket, space: Space, first: RunConfig) -> RunConfig:
        if first.task is not None:
            return stages.train_all(bracket, space.rates.runs(first), stages.GRID)

        def is_candidate(run: RunConfig) -> bool:
            is_plain = replace(run, lr=first.lr, temperature=None, weights=None) == first
            return is_plain and run.lr in space.rates.grid and space.own.holds(run)

        return self._read(bracket, first, is_candidate, "lr", space.rates.grid)

    def tune_weight_decay(self, bracket: Bracket, space: Space, winner: RunConfig) -> RunConfig:
        runs = space.decays.runs(winner)
        if winner.task is not None:
            return stages.train_all(bracket, runs, stages.WEIGHT_DECAY)
        return self._read(
            bracket, winner, runs.__contains__, "weight_decay", [run.weight_decay for run in runs]
        )

    def _read(
        self,
        bracket: Bracket,
        start: RunConfig,
        is_candidate: Callable[[RunConfig], bool],
        setting: str,
        values: Sequence[float],
    ) -> RunConfig:
        """The winner of a stage that tried each of `values` for `setting`, among other things."""
        begun = (each for each in self._record.runs.values() if each.epochs or each.stopped)
        records = [each for each in begun if each.run.method == start.method]
        tried = [each for each in records if is_candidate(each.run)]
        for each in tried:
            bracket.request([each.run], max(1, each.epochs), each.stage)
        bracket.wait()
        stage = _Stage(bracket, [each for each in tried if each.run.temperature != EQUAL_WEIGHTS])
        followed = {
            each.run: times
            for each in stage.finished
            if (times := _follower_times(each.run, setting, records))
        }
        winner = max(followed, key=lambda run: max(followed[run]), default=None)
        since = max(followed[winner]) if winner else float("-inf")
        is_begun = {getattr(each.run, setting) for each in tried} >= set(values)
        if is_begun and stage.is_over(since):
            if winner is None and not stage.finished:
                raise NoWinner
            return winner or stage.ranked(stage.finished, start)[0].run
        # Today's strategy can go on from any runs, unless some have been cut and have lost their checkpoints.
        left = [each for each in stage.sound if self._can_go_on(each)]
        if len(left) == len(stage.sound) or not left:
            raise Waiting
        raise AlreadyCut(stage.ranked(left, start)[:_MOST_SURVIVORS])


def _follower_times(run: RunConfig, setting: str, records: Sequence[RunRecord]) -> list[float]:
    """When the runs began that later stages made from `run`."""
    return [
        each.started
        for each in records
        if each.stage.startswith(_LATER_STAGES)
        and (each.run.lr, each.run.temperature, each.run.weights) == (run.lr, run.temperature, run.weights)
        and (
            each.run != run
            if setting == "lr"
            else each.run.weight_decay == run.weight_decay and each.run != run
        )
    ]


class _Stage:
    """The runs of one stage. Its last cut was halfway, and two or more runs went on from there."""

    def __init__(self, bracket: Bracket, records: Sequence[RunRecord]) -> None:
        self._bracket, self._records = bracket, records
        self.sound = [each for each in records if not each.stopped]
        self.finished = [each for each in self.sound if each.epochs == each.run.epochs]

    def ranked(self, records: Sequence[RunRecord], incumbent: RunConfig) -> list[RunRecord]:
        """Furthest and best first. A tie went to the earlier stage's winner, and then to the earlier leader."""

        def place(record: RunRecord) -> tuple[object, ...]:
            run, epochs = record.run, record.epochs
            last, *earlier = (
                self._bracket.score(run, share_of(share, epochs)) for share in (1, 0.5, 0.25, 0.1)
            )
            return -epochs, last, run != incumbent, *earlier

        return sorted(records, key=place)

    def is_over(self, since: float) -> bool:
        """Only runs that trained after `since` can show that it is not."""
        waiting = [each for each in self.sound if each not in self.finished and each.updated > since]
        if not waiting:
            return True
        half = share_of(0.5, waiting[0].run.epochs)
        if not self.finished:
            return sum(each.stopped for each in self._records) > 2 and all(
                each.epochs <= half for each in waiting
            )
        finalists = [each for each in self._records if each.epochs > half or each.stopped]
        if any(each.epochs > half or (each.epochs == half and len(finalists) < 2) for each in waiting):
            return False
        return not any(map(self._leads, waiting))

    def _leads(self, record: RunRecord) -> bool:
        """A rung's leader was never left behind."""
        until, score = record.epochs, self._bracket.score
        rivals = (each.run for each in self._records if each.epochs >= until and each is not record)
        return all(score(record.run, until) < score(run, until) for run in rivals)
