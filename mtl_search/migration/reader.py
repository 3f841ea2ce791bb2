"""What the readers of earlier formats share."""

from collections.abc import Callable, Collection, Sequence

from mtl_search.core.records import Decision, Record, RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.search.bracket import Bracket, Waiting
from mtl_search.search.strategies.fast import Fast, survivors
from mtl_search.spec.study import Study


class AlreadyCut(Waiting):
    """The race had cut all of its runs but these, and the others have lost their checkpoints."""

    def __init__(self, records: Sequence[RunRecord]) -> None:
        self.runs = [each.run for each in records]


class Reader(Fast):
    """Answers the questions of `fast` from the record. `paused` are the keys of the runs that have a checkpoint."""

    def __init__(self, study: Study, record: Record, paused: Collection[str]) -> None:
        super().__init__(study)
        self._record, self._paused = record, paused

    def decide(self, bracket: Bracket, question: str, find: Callable[[], RunConfig]) -> RunConfig:
        try:
            return super().decide(bracket, question, find)
        except AlreadyCut as left:
            bracket.decisions[survivors.PREFIX + question] = Decision(None, [(run, {}) for run in left.runs])
            raise

    def _can_go_on(self, record: RunRecord) -> bool:
        return record.run.key in self._paused or record.epochs == record.run.epochs
