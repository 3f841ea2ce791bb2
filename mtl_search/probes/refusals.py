"""Mistakes that only some of a study's runs would meet, found before any has trained."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from mtl_search import weighting
from mtl_search.core.errors import InputError
from mtl_search.core.methods import BUILT_IN
from mtl_search.core.run_config import RunConfig
from mtl_search.training.network.forward import Forward
from mtl_search.training.network.loss_modules import modules_of
from mtl_search.training.prepared import PreparedProblem
from mtl_search.training.problem import Guarantees
from mtl_search.training.seeding import side_effects_undone
from mtl_search.training.settings import Settings
from mtl_search.training.trainer import TorchTrainer
from mtl_search.weighting.gradients.features import STEPS_APART
from mtl_search.weighting.gradients.shared import nothing_shared
from mtl_search.weighting.gradients.tasks import leaves_of, one_pass_only, task_gradients


def refuse_gradient_methods(prepared: PreparedProblem, runs: Sequence[RunConfig], settings: Settings) -> None:
    """They need a backward pass for each task, and a parameter or features that the tasks share."""
    problem = prepared.problem
    for run in runs:
        if run.method in BUILT_IN and BUILT_IN[run.method].axis:
            continue  # it weights losses, and this run has no value on its axis yet
        if isinstance(weighting.create(run, list(problem.tasks)), weighting.GradientWeighting):
            if settings.gradients == "features":
                _try_at_features(prepared, run, settings)
                return
            # The compiler does checkpointing in its own way, which allows several passes.
            fault = None if settings.compile else _fault_of_several_passes(prepared)
            if fault is None and not prepared.traits.shares_parameters:
                fault = nothing_shared(are_named=problem.shared is not None)
            if fault is not None:
                raise InputError(f"methods: {run.method}: {fault}")
            return


def _try_at_features(prepared: PreparedProblem, run: RunConfig, settings: Settings) -> None:
    """It takes whole batches to tell whether the tasks' gradients meet."""
    settings = replace(settings, most_batches=STEPS_APART, accumulate=1)
    try:
        TorchTrainer(run, prepared, settings, Guarantees(tested_code=True)).train_epoch(0)
    except InputError as error:
        raise InputError(f"methods: {run.method}: {error}") from None


def _fault_of_several_passes(prepared: PreparedProblem) -> str | None:
    problem, device, tasks = prepared.problem, prepared.device, list(prepared.problem.tasks)
    forward = Forward(problem, prepared.network(tasks, 0).train(), device, prepared.traits)

    def pass_backward(*, by_task: bool) -> None:
        losses = torch.stack(list(forward.losses(prepared.splits.training_pair(tasks, device), tasks)))
        task_gradients(losses if by_task else losses.sum()[None], leaves_of(losses), losses.new_ones(()))

    with side_effects_undone(list(modules_of(problem, tasks).values()), device):
        try:
            pass_backward(by_task=True)
        except InputError as error:
            return str(error)
        except Exception as error:
            pass_backward(by_task=False)  # if one pass fails too, its own error says more
            return one_pass_only(f"a layer that raises {error!r}", "Let that layer keep what it has saved")
    return None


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
