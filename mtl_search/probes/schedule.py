"""The learning rates that a problem's own schedule gives, in a run and beyond its end."""

import warnings
from contextlib import suppress

from mtl_search.core.evidence import ScheduleRates
from mtl_search.core.run_config import RunConfig
from mtl_search.training.network.building import make_network
from mtl_search.training.optimisers.groups import make_optimizers
from mtl_search.training.problem import Problem

_MOST_STEPS = 200_000
_RUNS_TO_LOOK_AHEAD = 10
_IDLE = 1e-3


def schedule_rates(problem: Problem, run: RunConfig, steps_in_an_epoch: int) -> ScheduleRates | None:
    total = run.epochs * steps_in_an_epoch
    by_step = problem.step_schedule is not None
    used = total if by_step else run.epochs
    if (not by_step and problem.schedule is None) or used > _MOST_STEPS:
        return None
    network = make_network(problem, list(problem.tasks))
    optimizer = make_optimizers(
        [each for each in network.parameters() if each.requires_grad], network, run, problem
    )[0]
    rates: list[float] = []
    # Some raise past their end. One that is broken is reported when a run builds it.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        if problem.step_schedule is not None:
            scheduler = problem.step_schedule(optimizer, run, total)
        elif problem.schedule is not None:
            scheduler = problem.schedule(optimizer, run)
        for _ in range(max(used, min(total * (_RUNS_TO_LOOK_AHEAD if by_step else 1), _MOST_STEPS))):
            rates.append(max(float(group["lr"]) for group in optimizer.param_groups) / run.lr)
            scheduler.step()
    if len(rates) < used:
        return None
    within = rates[:used]
    peak = max(within)
    return ScheduleRates(
        by_step=by_step,
        steps=used,
        peak=peak,
        end=min(within[within.index(peak) :]),
        idle_share=sum(rate <= _IDLE * peak for rate in within) / used,
        later_peak=max(rates),
        later_end=min(rates[within.index(peak) :]),
    )
