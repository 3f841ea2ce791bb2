"""Steps in at the few functions of torch that go wrong on CUDA alone. It does so on every device, for like results."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy
from torch.overrides import TorchFunctionMode

from mtl_search.training.nested import is_dense, map_tensors, tensors

# Given NaN, their kernels assert, and the process can then not even ask whether its network has diverged.
_ASSERTING = (binary_cross_entropy, torch.multinomial, Tensor.multinomial, torch.bernoulli, Tensor.bernoulli)
# Autocast gives cuDNN these in float16 whatever type was asked for, and small gradients then underflow.
_RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)


class Guard(TorchFunctionMode):
    """It slows every call a little, so a run uses it only if it `was_needed` in the dry run."""

    def __init__(self, *, mixed_precision: bool) -> None:
        super().__init__()
        self._mixed_precision = mixed_precision
        self.was_needed = False
        self.saw_nan: Tensor | None = None

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        if function in _ASSERTING and arguments:
            self.was_needed = True
            arguments = (self.without_nan(arguments[0]), *arguments[1:])
        elif function in _RECURRENT and self._mixed_precision:
            self.was_needed = True
            *_, weight = tensors(arguments)
            with torch.autocast(weight.device.type, enabled=False):
                return function(*map_tensors(partial(_like, weight), arguments), **keywords or {})
        return function(*arguments, **keywords or {})

    def without_nan(self, values: Tensor) -> Tensor:
        if not is_dense(values) or not values.is_floating_point():
            return values
        is_nan = values.isnan()
        self.saw_nan = is_nan.any() if self.saw_nan is None else is_nan.any() | self.saw_nan
        return torch.where(is_nan, 0.5, values)


def _like(weight: Tensor, values: Tensor) -> Tensor:
    return values.to(weight.dtype) if values.is_floating_point() else values
