"""The cut, as a pruner for any Optuna study."""

import math
from collections.abc import Sequence

from optuna.pruners import BasePruner
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from mtl_search.for_optuna.claims import Claim, claim_of
from mtl_search.search.grids import cut_epoch


class CohortPruner(BasePruner):
    """Keeps the `keep` best trials of each cohort, by their best value in the first share `at` of training.

    Trials that agree in the params `cohort_by` are a cohort. Report once an epoch, with steps from 0. A tie goes
    to the lower trial number, and a trial that reports NaN or infinity is pruned at once.

    A trial is pruned when `keep` of its cohort have beaten it. Take a whole cohort to the cut before asking
    `should_prune`, and exactly `keep` survive in any order. Under `Study.optimize`, where trials arrive one by
    one, those same trials survive, and so may early ones that had no rivals yet.

    Under `LineSearchSampler`, the first stage and its refinement have cohorts of their own, and no later stage is cut.
    """

    def __init__(
        self, *, epochs: int, at: float = 0.25, keep: int = 2, cohort_by: Sequence[str] = ("lr",)
    ) -> None:
        if epochs < 1 or keep < 1:
            raise ValueError(f"`epochs` and `keep` must be at least 1, found {epochs} and {keep}")
        if not 0 < at <= 1:
            raise ValueError(f"`at` must be above 0 and at most 1, found {at}")
        self._epochs = epochs
        self._cut = cut_epoch(at, epochs)
        self._keep = keep
        self._cohort_by = (cohort_by,) if isinstance(cohort_by, str) else tuple(cohort_by)

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        if not all(map(math.isfinite, trial.intermediate_values.values())):
            return True
        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        own = self._rank(trial, sign)
        claim = claim_of(trial)
        if own is None or trial.last_step == self._epochs - 1 or (claim and not claim.may_be_cut):
            return False
        rivals = (
            self._rank(other, sign)
            for other in study.get_trials(deepcopy=False)
            if other.state != TrialState.WAITING
            and all(other.params.get(name) == trial.params.get(name) for name in self._cohort_by)
            and (claim is None or _is_a_rival(other, claim))
        )
        return sum(rival is not None and rival < own for rival in rivals) >= self._keep

    def _rank(self, trial: FrozenTrial, sign: int) -> tuple[float, int] | None:
        """None for a trial that has not reached the cut in good health."""
        values = [sign * value for step, value in trial.intermediate_values.items() if step < self._cut]
        arrived = trial.last_step is not None and trial.last_step >= self._cut - 1
        if not arrived or not values or not all(map(math.isfinite, values)):
            return None
        return min(values), trial.number


def _is_a_rival(other: FrozenTrial, claim: Claim) -> bool:
    """A trial of the same step, or the one that it refines. Not a failed one, whose point is tried again."""
    theirs = claim_of(other)
    is_alike = other.number == claim.centre or (theirs is not None and theirs.step == claim.step)
    return is_alike and other.state != TrialState.FAIL
