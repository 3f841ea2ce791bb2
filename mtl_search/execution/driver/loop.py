"""The driver loop: ask the search what is ready, hand it to workers, record what they report."""

import time
from collections import deque
from collections.abc import Callable

from mtl_search.core.methods import EQUAL
from mtl_search.execution.driver.cleanup import delete_spent_checkpoints
from mtl_search.execution.driver.early_warnings import EarlyWarnings
from mtl_search.execution.driver.failures import Crash, Failures
from mtl_search.execution.driver.health import Health
from mtl_search.execution.driver.recorder import Attempt, Recorder
from mtl_search.execution.driver.stopping import Stop
from mtl_search.execution.driver.worker_checks import WorkerChecks, run_that_trains
from mtl_search.execution.executor import Executor, Log, Worker
from mtl_search.execution.messages import Began, Crashed, Ended, Event, Segment, Trained
from mtl_search.search.bracket import Need
from mtl_search.search.decision import decide
from mtl_search.search.state import SearchState
from mtl_search.store.folder import Manifest, SearchFolder
from mtl_search.store.record import RecordWriter

_POLL_SECONDS = 0.2
_UPKEEP_SECONDS = 1.0
# Deciding costs more as a search grows, so it is done less often, and the driver keeps to about 1% of a core.
_PAUSE_PER_UPKEEP_SECOND = 100


class Driver:
    """`on_update` gets the search's state and the number of workers in service, about once a second."""

    def __init__(
        self,
        *,
        folder: SearchFolder,
        manifest: Manifest,
        writer: RecordWriter,
        executor: Executor,
        log: Log,
        on_update: Callable[[SearchState, int], None],
        stop: Stop,
    ) -> None:
        self._folder, self._manifest, self._study = folder, manifest, manifest.loaded.study
        self._writer, self._executor, self._stop = writer, executor, stop
        self._log, self._on_update = log, on_update
        self._recorder, self._warnings = Recorder(writer), EarlyWarnings(log)
        self._health = Health(executor, log)
        self._checks = WorkerChecks(executor, self._health, folder)
        self._failures = Failures(self._study.execution.retries, writer.record.runs, self._health)
        self._proposer = None
        if self._study.rules.samples:
            # Optuna takes a second to import, which the workers' own start-up hides.
            from mtl_search.execution.driver.proposer import OptunaProposer

            self._proposer = OptunaProposer(manifest.loaded)
        self._attempts: dict[str, Attempt] = {}
        self._queue: deque[Need] = deque()
        self._is_pausing = False
        self._is_state_stale = False
        self._next_upkeep = 0.0
        self.state = self._decide()

    def run(self) -> None:
        """Return when nothing is left to train. Raises `Interrupted` once a stop has been checkpointed."""
        while True:
            if not self._is_pausing and self._stop.check(self._recorder.longest_epoch):
                self._is_pausing = True
                self._executor.pause()
                self._log.note("Stopping after the epochs under way. A second signal stops at once.")
            if self._is_state_stale and not self._queue:
                self.state = self._decide()
            if not self._is_pausing:
                if self._resolve_crashes():
                    continue
                self._dispatch()
            if not self._attempts and (self._is_pausing or not self._has_work_waiting()):
                break
            if time.monotonic() >= self._next_upkeep:
                self._upkeep()
            events = self._executor.poll(_POLL_SECONDS)
            for event in events:
                self._handle(event)
            # Single epochs are committed at the next upkeep. If a kill loses them, checkpoints hold them too.
            if not all(isinstance(event, Trained) for event in events):
                self._writer.commit()
        self._upkeep()
        if self._stop.reason is not None and not self.state.finished:
            raise self._stop.reason
        if self._failures.out_of_retries:
            raise self._failures.systematic_error()

    def _decide(self) -> SearchState:
        info = self._manifest.info
        state = decide(
            self._study,
            info.metrics,
            self._writer.record,
            self._manifest.given,
            info.facts,
            proposer=self._proposer,
        )
        for outcome in state.outcomes():
            for question, decision in outcome.decisions.items():
                self._writer.decided(question, decision)
        for name, value in state.account.measurements.items() if state.account else ():
            self._writer.measured(name, value)
        busy = self._attempts.keys() | self._failures.out_of_retries.keys()
        ready = (need for need in state.ready() if need.run.key not in busy)
        self._queue = deque(sorted(ready, key=lambda need: not self._failures.is_retry(need.run)))
        # Without a baseline nothing else can ever be ranked.
        sources = [state.methods[EQUAL]] if self._study.baseline == "joint" else state.baselines.values()
        if any(each.done and each.winner is None for each in sources):
            self._queue.clear()
        self._is_state_stale = False
        return state

    def _upkeep(self) -> None:
        started = time.thread_time()
        if self._is_state_stale:
            self.state = self._decide()
        self._writer.commit()
        delete_spent_checkpoints(self._folder, self.state, self._attempts)
        self._on_update(self.state, len(self._health.in_service()))
        spent = time.thread_time() - started
        self._warnings.update(self.state)
        self._next_upkeep = time.monotonic() + max(_UPKEEP_SECONDS, _PAUSE_PER_UPKEEP_SECOND * spent)

    def _can_dispatch(self) -> bool:
        return bool(self._queue) and not self._failures.looks_systematic()

    def _has_nothing_else(self) -> bool:
        return not self._attempts and not self._can_dispatch()

    def _workers_to_check(self) -> set[Worker]:
        unverified = self._failures.workers_to_verify(nothing_else_to_try=self._has_nothing_else())
        return unverified.union(filter(self._health.needs_a_check, self._health.in_service()))

    def _has_work_waiting(self) -> bool:
        """A run to hand out, or a worker to check before a run can be called failed."""
        if self._can_dispatch():
            return True
        needs_a_check = self._failures.out_of_retries and self._workers_to_check()
        return bool(needs_a_check and run_that_trains(self.state))

    def _dispatch(self) -> None:
        health = self._health
        health.suspend_the_retired()
        health.scale_up(everywhere=False)
        if self._can_dispatch():
            health.raise_if_all_are_broken()
        for worker in self._executor.free_workers():
            if health.needs_a_check(worker) and self._check(worker):
                continue
            if not health.is_retired(worker) and (need := self._next_for(worker)):
                self._queue.remove(need)
                self._attempts[need.run.key] = Attempt(need, worker)
                self._executor.submit(self._segment(need), worker)
            elif self._failures.out_of_retries and worker in self._workers_to_check():
                self._check(worker)

    def _check(self, worker: Worker) -> bool:
        """Start a check of the worker. Returns False, and starts none, while no run is known to train."""
        if run := run_that_trains(self.state):
            self._checks.start(worker, run, self.state)
        return run is not None

    def _next_for(self, worker: Worker) -> Need | None:
        failures = self._failures
        for need in self._queue if self._can_dispatch() else ():
            if failures.is_retry(need.run):
                if failures.may_retry_on(need.run, worker, self._health.in_service()):
                    return need
            elif failures.out_of_retries:
                first_tries = [each for each in self._queue if not failures.is_retry(each.run)]
                return failures.choose_canary(first_tries)
            else:
                return need
        return None

    def _segment(self, need: Need) -> Segment:
        keeps_weights = need.tested and need.run.task is None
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
        if event.key in self._checks.under_way:
            self._checks.handle(event)
            return
        attempt = self._attempts[event.key]
        match event:
            case Began():
                self._recorder.began(attempt, event)
                if event.notice:
                    self._log.warn(event.notice)
                return
            case Trained():
                self._recorder.trained(attempt, event)
                self._health.trained(attempt.worker, attempt.epochs)
                self._failures.reached(event.key, attempt.epochs, attempt.worker)
                return
            case Ended():
                self._handle_end(attempt, event)
            case Crashed():
                self._handle_crash(attempt, event)
        del self._attempts[event.key]
        self._is_state_stale = True

    def _handle_end(self, attempt: Attempt, event: Ended) -> None:
        epochs = len(event.history)
        if epochs > attempt.epochs:
            self._health.trained(attempt.worker, 0 if event.diverged else epochs, event.calls)
            self._health.ended_a_segment(attempt.worker)
            self._failures.reached(event.key, epochs, attempt.worker)
        self._recorder.ended(attempt, event)
        if not (event.diverged or event.early) and epochs < attempt.need.until:
            self._queue.appendleft(attempt.need)

    def _handle_crash(self, attempt: Attempt, event: Crashed) -> None:
        # The signal that stops the search may well be what killed the worker.
        if self._stop.reason is not None:
            return
        need, worker = attempt.need, attempt.worker
        if event.is_out_of_memory and self._health.scale_down(worker, attempt.since):
            self._queue.appendleft(need)
            return
        self._health.crashed(worker, event)
        if self._failures.crashed(Crash(need, worker, attempt.epochs, event)):
            cause = event.report.splitlines()[-1]
            self._log.warn(f"retrying {need.run.describe()}, which crashed on {worker.name}: {cause}")
            self._queue.appendleft(need)

    def _resolve_crashes(self) -> bool:
        """Queue again, or mark as failed, the runs that are out of retries. Returns whether any was."""
        nothing_else = self._has_nothing_else()
        retries = list(self._failures.take_retries(nothing_else_to_try=nothing_else))
        self._queue.extendleft(retries)
        failed = list(self._failures.take_failed(nothing_else_to_try=nothing_else and not retries))
        for crash in failed:
            self._recorder.failed(crash.need, crash.event.report)
            self._log.warn(f"{crash.run.describe()} failed, and the search goes on:\n{crash.event.report}")
            self._writer.commit()
            self._is_state_stale = True
            if crash.event.is_out_of_memory:
                self._health.scale_up(everywhere=True)
        return bool(retries or failed)
