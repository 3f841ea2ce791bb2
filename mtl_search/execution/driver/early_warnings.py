"""Says what the diagnosis finds while the search is young, when stopping it still saves something."""

import time

from mtl_search.diagnosis.checks import early_findings
from mtl_search.diagnosis.observed import Observed
from mtl_search.execution.executor import Log
from mtl_search.search.state import SearchState

_PAUSE_PER_SECOND_OF_WORK = 200


class EarlyWarnings:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._said: set[str] = set()
        self._due = 0.0

    def update(self, state: SearchState) -> None:
        if time.monotonic() < self._due or state.finished:
            return
        started = time.thread_time()
        for finding in early_findings(Observed.of(state)):
            # Its figures grow with the search, so a finding is known by how it begins.
            if (
                opening := f"{finding.code} {finding.evidence.partition(' is ')[0].partition(',')[0]}"
            ) not in self._said:
                self._said.add(opening)
                self._log.warn(finding.with_code())
        self._due = time.monotonic() + _PAUSE_PER_SECOND_OF_WORK * (time.thread_time() - started)
