"""The driver loop: ask the search what is ready, hand it to workers, record what they report."""

import time
from collections import deque
from typing import Protocol

from mtl_search.execution.driver.cleanup import delete_spent_checkpoints
from mtl_search.execution.driver.early_warnings import EarlyWarnings
from mtl_search.execution.driver.failures import Failure, Failures
from mtl_search.execution.driver.recorder import Attempt, Recorder
from mtl_search.execution.driver.stopping import Stop
from mtl_search.execution.executor import Executor, Log
from mtl_search.execution.messages import Began, Crashed, Ended, Event, Segment, Trained
from mtl_search.search.bracket import Need
from mtl_search.search.decision import decide
from mtl_search.search.state import SearchState, role
from mtl_search.store.folder import Manifest, SearchFolder
from mtl_search.store.record import RecordWriter

_POLL_SECONDS = 0.2
_UPKEEP_SECONDS = 1.0
# Deciding costs more as a search grows. Doing it less often in step keeps the driver's share of a core flat.
_PAUSE_PER_UPKEEP_SECOND = 100


class Observer(Log, Protocol):
    """Whoever watches a search."""

    def update(self, state: SearchState, workers: int) -> None: ...


class Driver:
    def __init__(
        self,
        *,
        folder: SearchFolder,
        manifest: Manifest,
        writer: RecordWriter,
        executor: Executor,
        observer: Observer,
        stop: Stop,
    ) -> None:
        self._folder, self._manifest, self._study = folder, manifest, manifest.loaded.study
        self._writer, self._executor, self._observer, self._stop = writer, executor, observer, stop
        self._recorder, self._warnings = Recorder(writer), EarlyWarnings(observer)
        self._failures = Failures(self._study.execution.retries, writer.record.runs)
        self._attempts: dict[str, Attempt] = {}
        self._queue: deque[Need] = deque()
        self._is_pausing = False
        self._has_news = False
        self._next_upkeep = 0.0
        self.state = self._decide()

    def run(self) -> None:
        """Return when nothing is left to train. Raises `Interrupted` once a stop has been checkpointed."""
        while True:
            if not self._is_pausing and self._stop.check(self._recorder.longest_epoch):
                self._is_pausing = True
                self._executor.pause()
                self._observer.note("Stopping after the epochs under way. A second signal stops at once.")
            if self._has_news and not self._queue:
                self.state = self._decide()
            self._dispatch()
            is_over = not self._attempts and (self._is_pausing or not self._can_dispatch())
            if is_over and not self._is_pausing and self._settle_suspects(nothing_else_to_try=True):
                continue
            if is_over:
                break
            if time.monotonic() >= self._next_upkeep:
                self._upkeep()
            events = self._executor.poll(_POLL_SECONDS)
            for event in events:
                self._handle(event)
            # Single epochs can wait for the upkeep: checkpoints hold them too.
            if not all(isinstance(event, Trained) for event in events):
                self._writer.commit()
        self._upkeep()
        if self._stop.reason is not None and not self.state.finished:
            raise self._stop.reason
        if self._failures.suspects:
            raise self._failures.systematic_error()

    def _decide(self) -> SearchState:
        info = self._manifest.info
        state = decide(self._study, info.metrics, self._writer.record, self._manifest.given, info.facts)
        for outcome in state.outcomes():
            for question, decision in outcome.decisions.items():
                self._writer.decided(question, decision)
        busy = self._attempts.keys() | self._failures.suspects.keys()
        ready = (need for need in state.ready() if need.run.key not in busy)
        self._queue = deque(sorted(ready, key=lambda need: not self._failures.is_retry(need.run)))
        # Without a baseline nothing else can ever be ranked.
        if any(baseline.done and baseline.winner is None for baseline in state.baselines.values()):
            self._queue.clear()
        self._has_news = False
        return state

    def _upkeep(self) -> None:
        started = time.thread_time()
        if self._has_news:
            self.state = self._decide()
        self._writer.commit()
        delete_spent_checkpoints(self._folder, self.state, self._attempts)
        self._observer.update(self.state, self._executor.workers())
        spent = time.thread_time() - started
        self._warnings.update(self.state)
        self._next_upkeep = time.monotonic() + max(_UPKEEP_SECONDS, _PAUSE_PER_UPKEEP_SECOND * spent)

    def _can_dispatch(self) -> bool:
        return bool(self._queue) and not self._failures.looks_systematic()

    def _dispatch(self) -> None:
        while not self._is_pausing and self._can_dispatch() and self._executor.free_workers():
            is_probe = self._failures.suspects and not self._failures.is_retry(self._queue[0].run)
            index = self._failures.choose_probe(list(self._queue)) if is_probe else 0
            need = self._queue[index]
            del self._queue[index]
            self._attempts[need.run.key] = Attempt(need)
            self._executor.submit(self._segment(need))

    def _segment(self, need: Need) -> Segment:
        keeps_weights = role(self._study, need.run) == "final"
        return Segment(
            run=need.run,
            until=need.until,
            tested=need.tested,
            keeps_weights=keeps_weights,
            scoring=self.state.scoring,
            folder=str(self._folder.run_folder(need.run, keeps_weights=keeps_weights)),
            checkpoint_seconds=self._study.execution.checkpoint_seconds,
        )

    def _handle(self, event: Event) -> None:
        attempt = self._attempts[event.key]
        match event:
            case Began():
                self._recorder.began(attempt, event)
                if event.notice:
                    self._observer.warn(event.notice)
                return
            case Trained():
                self._recorder.trained(attempt, event)
                return
            case Ended():
                self._recorder.ended(attempt, event)
                if not event.diverged:
                    self._failures.succeeded(event)
                    if len(event.history) < attempt.need.until:
                        self._queue.appendleft(attempt.need)
            case Crashed():
                self._handle_crash(attempt, event)
        del self._attempts[event.key]
        self._has_news = True
        self._settle_suspects(nothing_else_to_try=False)

    def _handle_crash(self, attempt: Attempt, event: Crashed) -> None:
        # The signal that stops the search may well be what killed the worker.
        if self._stop.reason is not None:
            return
        run = attempt.need.run
        if self._failures.crashed(Failure(attempt.need, attempt.epochs, event.report, event.call)):
            self._observer.warn(f"retrying {run.describe()}: {event.report.splitlines()[-1]}")
            self._queue.appendleft(attempt.need)

    def _settle_suspects(self, *, nothing_else_to_try: bool) -> bool:
        confirmed = list(self._failures.confirmed(nothing_else_to_try=nothing_else_to_try))
        for failure in confirmed:
            self._recorder.failed(failure.need, failure.report)
            self._observer.warn(f"{failure.run.describe()} failed, and the search goes on:\n{failure.report}")
            self._writer.commit()
            self._has_news = True
        return bool(confirmed)
