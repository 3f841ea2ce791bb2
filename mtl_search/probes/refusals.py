"""Mistakes that only some of a study's runs would meet, found before any has trained."""

from collections.abc import Sequence

import torch

from mtl_search import weighting
from mtl_search.core.errors import InputError
from mtl_search.core.methods import BUILT_IN
from mtl_search.core.run_config import RunConfig
from mtl_search.training.network.forward import Forward
from mtl_search.training.network.loss_modules import modules_of
from mtl_search.training.prepared import PreparedProblem
from mtl_search.training.seeding import side_effects_undone
from mtl_search.weighting.gradients.shared import nothing_shared


def refuse_unshared(prepared: PreparedProblem, runs: Sequence[RunConfig]) -> None:
    """A method that combines gradients needs a parameter that the tasks share."""
    if prepared.traits.shares_parameters:
        return
    problem = prepared.problem
    for run in runs:
        if run.method in BUILT_IN and BUILT_IN[run.method].axis:
            continue  # it weights losses, and this run has no value on its axis yet
        if isinstance(weighting.create(run, list(problem.tasks)), weighting.GradientWeighting):
            raise InputError(f"methods: {run.method}: {nothing_shared(are_named=problem.shared is not None)}")


def refuse_missing_needs(prepared: PreparedProblem) -> None:
    """With a data set for each task, a single-task run has the data of only some."""
    problem, device = prepared.problem, prepared.device
    if not problem.has_data_by_task:
        return
    for task in problem.scored_tasks:
        tasks = problem.trained_tasks(task)
        if len(tasks) == len(problem.tasks):
            continue
        forward = Forward(problem, prepared.network(tasks, 0).train(), device, prepared.traits)
        with (
            side_effects_undone(list(modules_of(problem, tasks).values()), device),
            torch.set_grad_enabled(prepared.traits.losses_need_autograd),
        ):
            try:
                list(forward.losses(prepared.splits.training_pair(tasks, device), tasks))
            except InputError as error:
                raise InputError(f"The single-task run of {task!r}: {error}") from None
