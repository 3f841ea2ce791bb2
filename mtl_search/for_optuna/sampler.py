"""The sequential line search, as a sampler for any Optuna study."""

import logging
import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from itertools import product
from typing import Any

from optuna import TrialPruned
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from mtl_search.for_optuna import claims
from mtl_search.for_optuna.claims import Claim
from mtl_search.search.axes.ladder import refined_temperatures

Point = dict[str, Any]

_POLL_SECONDS = 0.05
_LONGEST_POLL_SECONDS = 5.0
# The worker that adds a retry asks for it at once, and SQLite would give it to both.
_SECONDS_TO_TAKE_OVER = 1.0
_TRIES = 2
_UNTOLD = (
    "The next stage needs the results of this one. Tell its trials {} before you ask on."
    " Tell a lost one with state=FAIL, and its point is tried again."
)
_LOGGER = logging.getLogger(__name__)


class LineSearchSampler(BaseSampler):
    """Tries the grid of each stage at the winner of the stages before, and then stops the study.

    `start` has a value for each parameter that the first stage does not search. `refine` gives parameters a step:
    after their stage, the values in such steps between the winner's neighbours are tried too, as far as the
    objective's own bounds allow. A tie goes to the earlier point.

    A stage begins when the one before has ended, so a free thread or process waits for that. A point whose process
    was killed is tried again: at once on the same machine, and elsewhere after `patience` seconds without a sign
    of life. A point whose trial failed, as Ctrl-C makes it, gets one more try.

    A trial from `Study.ask` keeps its point until it is told, also once the process that asked has ended.
    """

    def __init__(
        self,
        stages: Sequence[Mapping[str, Sequence[Any]]],
        *,
        start: Mapping[str, Any] | None = None,
        refine: Mapping[str, float] | None = None,
        patience: float = 300.0,
    ) -> None:
        is_a_list = bool(stages) and not isinstance(stages, Mapping)
        if not is_a_list or not all(isinstance(each, Mapping) and each for each in stages):
            raise ValueError("`stages` must be a list of grids, such as [{'lr': [1e-3, 1e-4]}]")
        self._stages = [{name: _values(name, values) for name, values in stage.items()} for stage in stages]
        self._start = {name: _values(name, [value])[0] for name, value in (start or {}).items()}
        self._refine, self._patience = dict(refine or {}), patience
        known = self._start.keys() | self._stages[0].keys()
        if missing := [name for stage in self._stages for name in stage if name not in known]:
            raise ValueError(
                f"`start` needs a value for {missing[0]!r}, which is searched only in a later stage"
            )
        for name, step in self._refine.items():
            values = [value for stage in self._stages for value in stage.get(name, ())]
            are_numbers = bool(values) and all(type(value) in (int, float) for value in values)
            if not are_numbers or not 0 < step < math.inf:
                raise ValueError(
                    f"`refine`: {name!r} must be a stage's parameter with numbers, and its step above 0"
                )
        self._heartbeats: dict[int, threading.Event] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_heartbeats": {}}

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if len(study.directions) > 1:
            raise ValueError("LineSearchSampler needs a study with one objective")
        self._heartbeats[trial._trial_id] = claims.start_heartbeat(study, trial, self._patience)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> Point:
        return {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        if "fixed_params" in trial.system_attrs:
            point = {name: values[0] for name, values in self._stages[0].items()} | self._start
        else:
            point = (claims.claim_of(trial) or self._claim(study, trial)).point
        if param_name not in point:
            raise ValueError(f"the objective asks for {param_name!r}. Add it to a stage, or to `start`.")
        if not _allows(param_distribution, value := point[param_name]):
            raise ValueError(
                f"{param_name}={value!r} is outside the objective's {param_distribution}. Widen that."
            )
        kinds = {FloatDistribution: float, IntDistribution: int}
        return kinds[type(param_distribution)](value) if type(param_distribution) in kinds else value

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if heartbeat := self._heartbeats.pop(trial._trial_id, None):
            heartbeat.set()
        # The storage does not know yet how this trial ended.
        trials = study.get_trials(deepcopy=False)
        own = next(each for each in trials if each.number == trial.number)
        ended = copy(own)
        ended.state, ended.values = state, values
        if not any(self._open_step(study, [ended if each is own else each for each in trials])):
            _stop(study)

    def _claim(self, study: Study, trial: FrozenTrial) -> Claim:
        """Trials choose in the order of their numbers, so no two take one point."""
        pause, has_warned = _POLL_SECONDS, False
        waiting_since: dict[int, float] = {}
        claims.set_refused(study, trial, False)
        while True:
            claims.fail_stale_trials(study, self._patience)
            trials = study.get_trials(deepcopy=False)
            if claims.may_yet_be_retried(study, trials):
                time.sleep(_POLL_SECONDS)
                continue
            earlier = (each for each in trials if each.number < trial.number)
            others = [each for each in earlier if not claims.is_of_this_thread(each)]
            free, running = self._open_step(study, trials)
            if not free and not running:
                _stop(study)
                raise TrialPruned("The line search has ended.")
            if free and not any(claims.may_yet_claim(each, self._patience) for each in others):
                claims.save(study, trial, free[0])
                return free[0]
            if not free:
                # Only a new trial would start a waiting retry, and there may be no worker left to ask for one.
                for retry in (each for each in running if each.state == TrialState.WAITING):
                    waited = time.monotonic() - waiting_since.setdefault(retry.number, time.monotonic())
                    if waited > _SECONDS_TO_TAKE_OVER and (claim := claims.take_over(study, trial, retry)):
                        return claim
                untold = [each for each in running if claims.awaits_telling(each, self._patience)]
                if any(map(claims.is_of_this_thread, running)) or (
                    untold and not claims.is_optimizing(study)
                ):
                    claims.set_refused(study, trial, True)
                    raise RuntimeError(_UNTOLD.format([each.number for each in running]))
                if untold and not has_warned:
                    _LOGGER.warning(_UNTOLD.format([each.number for each in untold]))
                    has_warned = True
            time.sleep(pause)
            pause = _POLL_SECONDS if free else min(1.2 * pause, _LONGEST_POLL_SECONDS)

    def _open_step(
        self, study: Study, trials: Sequence[FrozenTrial]
    ) -> tuple[list[Claim], list[FrozenTrial]]:
        """The untried points and unfinished trials of the first step that is not over. Empty once all are."""
        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        tries: dict[frozenset[tuple[str, Any]], list[FrozenTrial]] = {}
        for trial in trials:
            if claim := claims.claim_of(trial):
                tries.setdefault(frozenset(claim.point.items()), []).append(trial)
        winner: FrozenTrial | None = None
        for step, (stage, is_refinement) in enumerate(product(self._stages, (False, True))):
            centre = winner and claims.claim_of(winner)
            if step and centre is None:
                break
            base = centre.point if centre else self._start
            grid = self._finer(stage, base, winner) if is_refinement and winner else stage
            points = [base | dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
            by_point = [tries.get(frozenset(point.items()), []) for point in points]
            # Only the first stage is cut: later ones hold regularised runs, which start slowly.
            free = [
                Claim(step, point, step < 2, winner.number if winner and is_refinement else None)
                for point, each in zip(points, by_point, strict=True)
                if _needs_a_try(each)
            ]
            running = [trial for each in by_point for trial in each if not trial.state.is_finished()]
            if free or running:
                return free, running
            candidates = [*([winner] if winner else []), *(trial for each in by_point for trial in each)]
            complete = (trial for trial in candidates if trial.state == TrialState.COMPLETE)
            winner = min(complete, key=lambda trial: sign * trial.values[0], default=None)
        return [], []

    def _finer(
        self, stage: Mapping[str, list[Any]], centre: Point, winner: FrozenTrial
    ) -> dict[str, list[Any]]:
        def around(name: str) -> Iterator[float]:
            grid, bounds = stage[name], winner.distributions.get(name)
            # The refinement keeps values above 0, as for temperatures. Other grids are shifted up for it.
            shift = 0 if min(*grid, centre[name]) > 0 else 2 * max(map(abs, [*grid, centre[name], 1]))
            shifted = [each + shift for each in grid]
            finer = refined_temperatures(shifted, centre[name] + shift, self._refine[name])
            for value in (round(each - shift, 12) if shift else each for each in finer):
                if bounds is None or _allows(bounds, value):
                    yield value

        return {name: list(around(name)) for name in stage if name in self._refine}


def _values(name: str, values: Sequence[Any]) -> list[Any]:
    listed = [] if isinstance(values, str) or not hasattr(values, "__iter__") else list(values)
    listed = [value.item() if hasattr(value, "item") else value for value in listed]
    are_plain = all(isinstance(value, int | float | str | None) and value == value for value in listed)
    if not listed or not are_plain:
        raise ValueError(f"{name!r} needs a list of numbers, text, booleans or None, found {values!r}")
    return list(dict.fromkeys(listed))


def _needs_a_try(trials: Sequence[FrozenTrial]) -> bool:
    if any(trial.state != TrialState.FAIL for trial in trials):
        return False
    reported = (value for trial in trials for value in trial.intermediate_values.values())
    has_diverged = not all(map(math.isfinite, reported))
    return not has_diverged and sum(not claims.was_interrupted(trial) for trial in trials) < _TRIES


def _allows(distribution: BaseDistribution, value: Any) -> bool:
    if isinstance(distribution, CategoricalDistribution):
        return value in distribution.choices
    assert isinstance(distribution, FloatDistribution | IntDistribution)
    if not isinstance(value, int | float) or not distribution.low <= value <= distribution.high:
        return False
    steps = (value - distribution.low) / distribution.step if distribution.step else 0
    return math.isclose(steps, round(steps), abs_tol=1e-8)


def _stop(study: Study) -> None:
    # Under ask and tell there is no loop to stop.
    with suppress(RuntimeError):
        study.stop()
