"""Trains a method on a tiny made-up network, to find what would spoil a search before it starts."""

import copy
import io
import random
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import torch
from torch import Tensor, nn

from mtl_search.core.errors import InputError
from mtl_search.core.run_config import RunConfig
from mtl_search.weighting.attributes import plain_attributes
from mtl_search.weighting.base import Weighting
from mtl_search.weighting.factory import KINDS, create

_BEFORE_THE_PAUSE, _AFTER_THE_PAUSE = range(7), range(7, 9)  # past the usual warm-ups
_STEPS = 2


def check_method(run: RunConfig, tasks: Sequence[str]) -> None:
    """Raise `InputError` unless the run's method can be built, trains a network and resumes exactly."""
    with torch.random.fork_rng(devices=[]), torch.enable_grad(), ExitStack() as restore:
        restore.callback(np.random.set_state, np.random.get_state())
        restore.callback(random.setstate, random.getstate())
        first, second = _build(run, tasks), _build(run, tasks)
        try:
            _rehearse(first, second, len(tasks))
        except InputError as error:
            raise InputError(f"method {run.method}: {error}") from error
        except Exception as error:
            raise InputError(
                f"method {run.method}: on a small network with {len(tasks)} tasks, it raised "
                f"{type(error).__name__}: {str(error).rstrip('.')}. Correct the class or its `options`. "
                f"It must be {KINDS}."
            ) from error


def _build(run: RunConfig, tasks: Sequence[str]) -> Weighting:
    _seed(0)
    return create(run, tasks)


def _rehearse(first: Weighting, second: Weighting, tasks: int) -> None:
    network = [nn.Parameter(torch.randn(shape)) for shape in [(4, tasks + 4), *[(tasks + 4,)] * tasks]]
    _train(first, network, _BEFORE_THE_PAUSE)
    _save_and_load(first, second)
    resumed_network = copy.deepcopy(network)
    after_loading = _differences(first, second)
    _train(first, network, _AFTER_THE_PAUSE)
    _train(second, resumed_network, _AFTER_THE_PAUSE)
    # An attribute that differed only until the next step, and changed no result, is a harmless cache.
    after_training = _differences(first, second)
    pairs = zip(network, resumed_network, strict=True)
    if after_training or not all(one.allclose(other, rtol=0, atol=0, equal_nan=True) for one, other in pairs):
        omitted = after_training or after_loading
        names = ", ".join(f"`{name}`" for name in omitted) or "state that it keeps outside the object"
        raise InputError(
            f"its state dict omits {names}, so a run that is paused would go on differently. Keep a tensor or a "
            "counter in a buffer (`register_buffer`), and save anything else, such as a generator or an "
            "optimiser, with `get_extra_state` and `set_extra_state`."
        )


def _train(method: Weighting, network: Sequence[nn.Parameter], epochs: range) -> None:
    trunk, *heads = network

    def losses(inputs: Tensor, targets: Tensor) -> Tensor:
        features = (inputs @ trunk).tanh() / len(trunk.T)
        errors = [features @ head - y for head, y in zip(heads, targets, strict=True)]
        return torch.stack([error.square().mean() for error in errors])

    for epoch in epochs:
        _seed(epoch + 1)  # as the built-in trainer does, so a method may use the global generators
        for batch in [(torch.randn(8, 4), torch.randn(len(heads), 8)) for _ in range(_STEPS)]:
            _backward(method(losses(*batch)), network)
            with torch.no_grad():
                for each in (*network, *method.parameters()):
                    if each.grad is not None:
                        each.sub_(0.05 * each.grad.clamp(-1, 1))
                        each.grad = None
                if method.needs_second_pass:
                    method.after_step(losses(*batch))
        method.end_epoch()


def _backward(total: object, network: Sequence[nn.Parameter]) -> None:
    if not isinstance(total, Tensor) or total.numel() != 1:
        found = (
            f"the shape {tuple(total.shape)}" if isinstance(total, Tensor) else f"a {type(total).__name__}"
        )
        raise InputError(
            f"it must return a scalar tensor, such as `(weights * losses).sum()`, found {found}."
        )
    if total.requires_grad:
        torch.autograd.backward(total)
    if all(each.grad is None for each in network):
        raise InputError(
            "its result has no gradient by the losses, so the network would not learn. Detach only the weights, "
            "as in `(weights.detach() * losses).sum()`."
        )


def _save_and_load(first: Weighting, second: Weighting) -> None:
    file = io.BytesIO()
    state = first.state_dict()
    try:
        torch.save(state, file)
        file.seek(0)
        state = torch.load(file, weights_only=True)
    except Exception as error:
        raise InputError(
            "its state dict cannot be saved and read back with `weights_only=True`. Let `get_extra_state` return "
            "only tensors, Python's numbers and strings, and lists and dicts of them."
        ) from error
    try:
        second.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(
            f"a new instance cannot load its state dict: {' '.join(str(error).split())} Register each buffer and "
            "parameter in `__init__`. A buffer whose shape is not yet known can start as None."
        ) from error


def _differences(first: Weighting, second: Weighting) -> list[str]:
    one, other = plain_attributes(first), plain_attributes(second)
    return [name for name in one | other if one.get(name) != other.get(name)]


def _seed(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed)
    random.seed(seed)
