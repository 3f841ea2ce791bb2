"""Decides whether a crash is retried, fails its run, or stops the search."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass

from mtl_search.core.errors import SearchError
from mtl_search.core.records import RunRecord
from mtl_search.core.run_config import RunConfig
from mtl_search.execution.messages import Call, Ended
from mtl_search.search.bracket import Need

_FAILED_PROBES_THAT_STOP = 2


@dataclass(frozen=True)
class Failure:
    """A run that is out of retries. `epoch` is how many epochs it had behind it."""

    need: Need
    epoch: int
    report: str
    call: Call | None

    @property
    def run(self) -> RunConfig:
        return self.need.run


class Failures:
    """A run that is out of retries is only a suspect until another run gets past its epoch and its call.

    Meanwhile the runs least like the suspects are tried as probes. If they fail too, the error is in the
    problem and not in a setting: the search stops with nothing marked as failed, and resumes once it is fixed.
    """

    def __init__(self, retries: int, records: Mapping[str, RunRecord]) -> None:
        self.suspects: dict[str, Failure] = {}
        self._retries, self._records = retries, records
        self._crashes: dict[str, tuple[int, int]] = {}
        self._probes: set[str] = set()
        self._proven_epochs = 0
        self._proven_calls: set[Call | None] = {None}

    def crashed(self, failure: Failure) -> bool:
        """Whether to retry. Getting further than before restores a run's retries, as preemption needs."""
        furthest, count = self._crashes.get(failure.run.key, (failure.epoch, 0))
        count = 1 if failure.epoch > furthest else count + 1
        self._crashes[failure.run.key] = (max(furthest, failure.epoch), count)
        if count > self._retries:
            self.suspects[failure.run.key] = failure
        return count <= self._retries

    def is_retry(self, run: RunConfig) -> bool:
        return run.key in self._crashes

    def succeeded(self, ended: Ended) -> None:
        self._proven_epochs = max(self._proven_epochs, len(ended.history))
        self._proven_calls |= ended.calls

    def confirmed(self, *, nothing_else_to_try: bool) -> Iterator[Failure]:
        """Take out the suspects that have failed for reasons of their own."""
        for failure in list(self.suspects.values()):
            is_passable = self._proven_epochs > failure.epoch and failure.call in self._proven_calls
            if is_passable or self._is_its_own(failure, nothing_else_to_try):
                yield self.suspects.pop(failure.run.key)
        if not self.suspects:
            self._probes.clear()

    def looks_systematic(self) -> bool:
        return len(self._probes & self.suspects.keys()) >= _FAILED_PROBES_THAT_STOP

    def choose_probe(self, candidates: Sequence[Need]) -> int:
        """The index of a candidate that makes the failing call and is least like every suspect."""
        suspects = [asdict(failure.run) for failure in self.suspects.values()]
        call = next(iter(self.suspects.values())).call

        def merit(index: int) -> tuple[bool, int, int]:
            fields = asdict(candidates[index].run)
            differences = sum(all(value != each[name] for each in suspects) for name, value in fields.items())
            return _makes(candidates[index], call), differences, index

        chosen = max(range(len(candidates)), key=merit)
        self._probes.add(candidates[chosen].run.key)
        return chosen

    def systematic_error(self) -> SearchError:
        first = next(iter(self.suspects.values()))
        return SearchError(
            f"every run that was tried failed, so the search has stopped. {first.run.describe()}:\n{first.report}"
        )

    def _is_its_own(self, failure: Failure, nothing_else_to_try: bool) -> bool:
        """After a resume, the runs that are left may be just those that cannot train."""
        complete = {
            r.run.method for r in self._records.values() if r.epochs == r.run.epochs and not r.stopped
        }
        is_alone = nothing_else_to_try and not self.looks_systematic()
        is_its_method = (
            failure.run.method not in complete and failure.call is None and self._proven_epochs == 0
        )
        return bool(complete) and (is_alone or is_its_method)


def _makes(need: Need, call: Call | None) -> bool:
    makes = {"save": need.until < need.run.epochs, "load": need.continued, "test": False}
    return call is None or need.tested or makes[call]
