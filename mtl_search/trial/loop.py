"""The course of a run inside the user's code: its epochs, its pause or end, and its test."""

import dis
import inspect
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, TypeVar

import torch

from mtl_search.core.errors import InputError
from mtl_search.core.trainer import MetricValues
from mtl_search.core.trial_messages import Assignment, Finish, Finished, Link, Reported, Save
from mtl_search.trial import places
from mtl_search.trial.metric_names import read_metrics
from mtl_search.trial.state import State, rank_and_ranks
from mtl_search.trial.watch import Watch
from mtl_search.trial.weigher import Weigher

Scores = TypeVar("Scores")


class Loop:
    """Without a `link` there is no search, and nothing is saved or reported."""

    def __init__(self, assignment: Assignment, link: Link | None, device: torch.device) -> None:
        self.assignment, self.link = assignment, link
        self.watch = Watch(assignment.run)
        self.state = State(assignment.resume, device)
        self.weigher = Weigher(assignment, self.watch, self.refuse)
        self._wanted = {
            task: each for task, each in assignment.metrics.items() if assignment.run.task in (None, task)
        }
        self._metrics: dict[str, Any] | None = None
        """What has been reported in the epoch under way. None outside the loop."""
        self._started = 0.0
        self._rank, self._ranks = 0, 1
        self._finish: Finish | None = None
        self._test: MetricValues | None = None

    def refuse(self, message: str, place: str | None = None) -> NoReturn:
        """Stop the search. The worker is told first, since the user's code may catch the error."""
        error = InputError(f"{place or places.caller()}: {message}")
        if self.link:
            self.link.send(error)
        raise error

    def epochs(self, state: Sequence[object], loaders: Sequence[object] = ()) -> Iterator[int]:
        """`loaders` are those of a framework, which the user's own variables need not show."""
        if self.link and self.watch.place:
            self.refuse("a run has one loop over `trial.epochs`, and this is a second. Join the two.")
        try:
            self.state.take(state)
        except TypeError as error:
            self.refuse(str(error))
        self._rank, self._ranks = rank_and_ranks()
        self.weigher.begin(self.state, self._ranks)
        first = self.state.restore()
        if self.link:
            self.watch.begin(self.state, loaders, first)
        return _Epochs(self._epochs(first), self.assignment.run.epochs - first)

    def _epochs(self, first: int) -> Iterator[int]:
        for epoch in range(first, self.assignment.run.epochs):
            self.state.epoch, self._metrics, self._started = epoch, {}, time.perf_counter()
            yield epoch
            self._end_epoch(has_left=False)
            if self._finish:
                break

    def report(self, metrics: Mapping[str, Any]) -> None:
        if not isinstance(metrics, Mapping):
            self.refuse(f"`report` takes {{task: {{metric: value}}}}, not {metrics!r:.60}.")
        if self._metrics is not None and self.link:
            if self._metrics or not self.watch.report_place:
                self.watch.report_place = places.caller()
            if self._metrics:
                earlier, again = self._read(self._metrics, partly=True), self._read(metrics, partly=True)
                if any(earlier[task].keys() & again[task].keys() for task in again):
                    self.watch.note("reported-twice", self.watch.report_place)
            self.keep_scored_weights()
            self.add_metrics(metrics)

    def keep_scored_weights(self) -> None:
        """The user's code may load other weights before the epoch ends."""
        if self.assignment.is_tested and self._metrics is not None:
            self.state.keep_scored()

    def add_metrics(self, metrics: Mapping[str, Any]) -> None:
        if self._metrics is None or not self.link:
            return
        # Read at once, since a meter may reset the tensor that it gave.
        found = self._read(metrics, partly=True)
        for name, value in {**metrics, **{task: each for task, each in found.items() if each}}.items():
            earlier = self._metrics.get(name)
            is_nested = isinstance(earlier, dict) and isinstance(value, Mapping)
            self._metrics[name] = {**earlier, **value} if is_nested else value  # type: ignore[dict-item]

    def test(self, score: Callable[[], Scores]) -> Scores | None:
        if not callable(score) or (self.link and _computes_nothing(score)):
            self.refuse(
                "`trial.test` first puts the best epoch's weights back, so it needs a function that runs the "
                "model: `trial.test(lambda: evaluate(model, test_loader))`."
            )
        if not self.link:
            return score()
        if not self.watch.place:
            self.refuse("`trial.test` belongs after the loop over `trial.epochs`, or after `trial.fit`.")
        self.leave()
        if self._finish is None or self._finish.best is None:
            return None
        if self._test is not None:
            self.refuse("`trial.test` was called twice. Let one call return all the test metrics.")
        self.state.restore_scored(self._finish.best)
        scores = score()
        if not self._rank:
            self._test = self._read(scores, place=places.caller(), on_test=True)
        return scores

    def leave(self) -> None:
        """End the epoch that the user's code did not come back from, if there is one."""
        if self._metrics is not None:
            self._end_epoch(has_left=True)

    def close(self) -> None:
        self.leave()
        if self.link and not self._rank and self.watch.place:
            self.link.send(Finished(self._test))

    def _end_epoch(self, *, has_left: bool) -> None:
        metrics, self._metrics = self._metrics or {}, None
        if not self.link:
            self.weigher.end_epoch()
            return
        # A process that has left the loop may be waiting for another, so only the first speaks for them.
        if not (has_left and self._rank):
            self.link.send(replace(self._reported(metrics, has_left), rank=self._rank, ranks=self._ranks))
        while isinstance(order := self.link.receive(), Save):
            try:
                self.state.save(order.folder, self._rank, can_resume=not (has_left or self._is_last_epoch()))
                self.link.send(order)
            except Exception as error:
                self.link.send(error if isinstance(error, OSError) else RuntimeError(f"saving: {error!r}"))
        if isinstance(order, Finish):
            self._finish = order

    def _reported(self, metrics: Mapping[str, Any], has_left: bool) -> Reported:
        seconds, watch = time.perf_counter() - self._started, self.watch
        losses, weighting_log, batch_log = self.weigher.end_epoch()
        has_diverged = losses is not None and not all(map(math.isfinite, losses.values()))
        if has_left and not metrics and not has_diverged:
            fault = watch.handler and (
                f"{watch.handler}: the loop ended in the middle of an epoch, so this seems to have caught an "
                "error. Let it raise the error again. To stop early, `break` after `trial.report`."
            )
            return Reported(has_left=True, fault=fault)
        if losses is None:
            self.refuse(
                "an epoch ended without a `backward` through `trial.weigh`, so the method has no effect. Write "
                "`loss = trial.weigh({task: loss, ...})` where the losses are added up.",
                places.line_matching(r"\.backward\(|def (training_step|compute_loss)") or watch.place,
            )
        is_scored = not (has_diverged or self._rank)
        if is_scored and not metrics:
            self.refuse(
                "an epoch ended with no validation metrics. Call `trial.report` in every epoch; for `trial.fit`, "
                'validate in every epoch (`check_val_every_n_epoch=1`, `eval_strategy="epoch"`).',
                watch.place,
            )
        stops_early = has_left and not self._is_last_epoch()
        return Reported(
            losses=losses,
            metrics=self._read(metrics, place=watch.report_place or watch.place) if is_scored else {},
            weighting_log=weighting_log,
            batch_log={**batch_log, **watch.end_epoch(stops_early=stops_early and not has_diverged)},
            seconds=seconds,
            has_left=has_left,
        )

    def _is_last_epoch(self) -> bool:
        return self.state.epoch + 1 == self.assignment.run.epochs

    def _read(
        self, metrics: object, *, place: str | None = None, partly: bool = False, on_test: bool = False
    ) -> dict[str, dict[str, float]]:
        on_test = on_test or self.assignment.reports_test
        try:
            return read_metrics(
                metrics, self._wanted, self.assignment.metrics, partly=partly, on_test=on_test
            )
        except ValueError as error:
            self.refuse(str(error), place)


def _computes_nothing(function: Callable[[], object]) -> bool:
    """As `lambda: scores` does, whose scores are of other weights."""
    return inspect.isfunction(function) and not any(
        "CALL" in each.opname or each.opname == "BINARY_OP" for each in dis.get_instructions(function)
    )


class _Epochs(Iterator[int]):
    """With a length, for progress bars."""

    def __init__(self, epochs: Iterator[int], length: int) -> None:
        self._epochs, self._length = epochs, length

    def __next__(self) -> int:
        return next(self._epochs)

    def __len__(self) -> int:
        return self._length
