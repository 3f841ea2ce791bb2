"""Tries each metric and loss on made-up predictions, for mistakes that raise no error."""

import copy
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mtl_search.core.evidence import MisusedMetric, WorseningMetric
from mtl_search.training.evaluation.scorer import is_meter
from mtl_search.training.network.forward import Forward, of_task
from mtl_search.training.prepared import PreparedProblem
from mtl_search.training.seeding import CPU, generator, reseed

Function = Callable[[Tensor, Tensor], Any]

_SAMPLES = 48
_MOST_VALUES = 1_000_000
_SHUFFLES = 3
_FITTING_STEPS = 60
_NAMES_OF_THE_TRUTH = ("y_true", "labels_true")


def misused_metrics(prepared: PreparedProblem) -> list[MisusedMetric]:
    problem, found = prepared.problem, []
    for task, prediction, target in _random_predictions(prepared):
        own = problem.tasks[task]
        functions = {
            f"{task}.{name}": _as_function(each) for name, each in {**own.minimize, **own.maximize}.items()
        }
        if own.loss is not None and not (isinstance(own.loss, nn.Module) and own.loss.state_dict()):
            functions[f"the loss of {task}"] = own.loss
        for name, function in functions.items():
            with warnings.catch_warnings(action="ignore"), torch.no_grad():
                if _broadcasts(function, prediction, target):
                    shapes = (
                        str(tuple(each.shape)).replace(str(len(each)), "N", 1)
                        for each in (prediction, target)
                    )
                    found.append(MisusedMetric("broadcasts", name, " and ".join(shapes)))
                elif callee := _gets_them_swapped(function, prediction, target):
                    found.append(MisusedMetric("swapped", name, callee))
    return found


def worsening_metrics(prepared: PreparedProblem) -> Iterator[WorseningMetric]:
    """Fitting the predictions themselves shows which way a metric goes with its loss, and cannot overfit."""
    for task, prediction, target in _random_predictions(prepared):
        own = prepared.problem.tasks[task]
        start = (prediction + 2) / 5  # valid as logits, probabilities or variances
        with warnings.catch_warnings(action="ignore"):
            fitted = _fitted(
                copy.deepcopy(own.loss) if isinstance(own.loss, nn.Module) else own.loss, start, target
            )
            for sign, metrics in ((1, own.minimize), (-1, own.maximize)):
                for name, metric in metrics.items():
                    before, after = (value_of(metric, each, target, name) for each in (start, fitted))
                    if 0 < sign * (after - before) < math.inf:
                        yield WorseningMetric(task, name, before, after)


def _fitted(loss: Function | None, prediction: Tensor, target: Tensor) -> Tensor:
    """By Rprop, which suits any scale. `torch.optim` would take seconds to import."""
    best, lowest = prediction, math.inf
    steps, earlier = torch.full_like(prediction, 0.01), torch.zeros_like(prediction)
    with suppress(Exception), torch.enable_grad():  # they may leave what the loss can take
        for _ in range(_FITTING_STEPS if loss else 0):
            assert loss is not None
            value = loss((free := prediction.clone().requires_grad_()).clone(), target.clone())
            if value < lowest:
                best, lowest = prediction, value.item()
            signs = torch.autograd.grad(value, free)[0].nan_to_num().sign()
            steps = steps * torch.where(signs * earlier > 0, 1.4, torch.where(signs * earlier < 0, 0.4, 1.0))
            prediction, earlier = prediction - steps * signs, signs
    return best


def value_of(metric: Any, prediction: Tensor, target: Tensor, name: str) -> float:
    """NaN where it cannot take them. `name` picks among a meter's several values."""

    def one() -> Any:
        found = _as_function(metric)(prediction.clone(), target.clone())
        return found[name] if isinstance(found, Mapping) else found

    with torch.no_grad():
        return _value(one)


def _random_predictions(prepared: PreparedProblem) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Real targets, with random predictions of the network's shape."""
    problem, device = prepared.problem, prepared.device
    network = prepared.network(list(problem.tasks), 0).eval()
    forward = Forward(problem, network, device, prepared.traits)
    split = "test" if problem.val is None else "val"
    outputs: dict[str, Any] = {}
    with suppress(RuntimeError), torch.set_grad_enabled(prepared.traits.losses_need_autograd):
        for inputs, _, tasks in prepared.splits.pairs(split, problem.scored_tasks, device):
            pair = forward.outputs(inputs)
            outputs |= {task: of_task(pair, task) for task in tasks}
    reseed("examination")
    for task, output in outputs.items():
        if not isinstance(output, Tensor) or not output.is_floating_point() or not output.ndim:
            continue
        size = max(4, min(_SAMPLES, _MOST_VALUES // max(1, output[0].numel())))
        target = of_task(next(prepared.splits.in_order(split, size, 1, [task], CPU))[1], task)
        if isinstance(target, Tensor) and target.ndim and len(target) > 2:
            shape = (len(target), *output.shape[1:])
            yield task, 3 * torch.rand(shape, generator=generator("predictions")) - 1, target


def _as_function(metric: Any) -> Function:
    def pooled(prediction: Tensor, target: Tensor) -> Any:
        meter = copy.deepcopy(metric)
        meter.reset()
        meter.update(prediction, target)
        return meter.compute()

    return pooled if is_meter(metric) else metric


def _value(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    try:
        return float(function(*arguments, **keywords))
    except Exception:  # made-up predictions need not suit it
        return math.nan


def _broadcasts(function: Function, prediction: Tensor, target: Tensor) -> bool:
    """It then meets each prediction with every target, so their order makes no difference."""

    def changes(predictions: Tensor, targets: Tensor) -> list[float]:
        orders = (
            torch.randperm(len(targets), generator=generator("order", index)) for index in range(_SHUFFLES)
        )
        plain = _value(function, predictions, targets)
        return [
            abs(_value(function, predictions[each], targets) - plain) / (abs(plain) or 1) for each in orders
        ]

    aligned = prediction.squeeze(), target.squeeze()
    if prediction.shape == target.shape or 1 not in (*prediction.shape, *target.shape):
        return False
    return all(each < 1e-5 for each in changes(prediction, target)) and any(
        each > 1e-3 for each in changes(*aligned)
    )


def _gets_them_swapped(function: Function, prediction: Tensor, target: Tensor) -> str | None:
    """The name of a function that wants the truth first, as scikit-learn's do, and for which that matters."""
    calls: list[tuple[Any, str, dict[str, Any]]] = []

    def note(frame: FrameType, event: str, _: Any) -> None:
        code = frame.f_code
        if (
            event == "call"
            and not calls
            and code.co_argcount > 1
            and code.co_varnames[0] in _NAMES_OF_THE_TRUTH
        ):
            calls.append((frame.f_globals.get(code.co_name, function), code.co_name, dict(frame.f_locals)))

    earlier = sys.getprofile()
    sys.setprofile(note)
    try:
        _value(function, prediction.clone(), target.clone())
    finally:
        sys.setprofile(earlier)
    for callee, name, arguments in calls:
        (first, truth), (second, guess), *_ = arguments.items()
        if _equal(target, guess) and not _equal(target, truth):
            given, swapped = (
                _value(callee, **arguments),
                _value(callee, **arguments | {first: guess, second: truth}),
            )
            if not math.isnan(swapped) and not math.isclose(given, swapped, rel_tol=1e-5):
                return name
    return None


def _equal(target: Tensor, value: Any) -> bool:
    try:
        return np.array_equal(np.asarray(value).ravel(), target.numpy().ravel())
    except (TypeError, ValueError, RuntimeError):
        return False
