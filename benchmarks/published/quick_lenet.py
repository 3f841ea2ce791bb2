"""`multimnist-mixed` with quicker kernels for a CPU. Its network is the built-in one, up to float32's rounding."""

import ctypes
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mtl_search.problems import multimnist_mixed
from mtl_search.training.problem import Guarantees, Problem

_FEATURES = 320


@Guarantees.of(multimnist_mixed.build)
def build(*, root: str, dropout: float = 0.0) -> Problem:
    problem = multimnist_mixed.build(root=root, dropout=dropout)
    return replace(problem, model=lambda tasks=tuple(problem.tasks): quickened(problem.model(tasks)))


def quickened(network: Any) -> nn.Module:
    """The `MixedLeNet`, which keeps its parameters."""
    first, _, _, second, dropout, _, _, _, *rest = network.trunk
    network.trunk = nn.Sequential(Convolutions(first, second, dropout.p), *rest)
    if "image" in network.heads:
        network.heads["image"][-1].__class__ = _OneDnnLinear
    return network


class Convolutions(nn.Module):
    def __init__(self, first: nn.Module, second: nn.Module, dropout: float) -> None:
        super().__init__()
        self.first, self.second, self.dropout = first, second, dropout

    def forward(self, images: Tensor) -> Tensor:
        padded = pad(images.flatten(1), (0, 0, 0, -len(images) % lanes()))
        factors = None
        if self.training and self.dropout:
            draws = torch.rand(len(padded) // lanes(), 20, 8, 8, lanes())
            factors = draws.ge_(self.dropout).div_(1 - self.dropout)
        features: Tensor = _Convolutions.apply(padded, factors, *self.parameters())
        return features[: len(images)]


class _Convolutions(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor, factors: Tensor | None, *parameters: Tensor) -> Tensor:
        blocks, parameters = len(images) // lanes(), tuple(each.contiguous() for each in parameters)
        saved = torch.empty(blocks, ctypes.c_int.in_dll(_kernels(), "saved_bytes").value, dtype=torch.uint8)
        features = torch.empty(len(images), _FEATURES)
        _kernels().forward(blocks, *_pointers([images, *parameters, factors, saved, features]))
        ctx.save_for_backward(factors, saved, *parameters)
        return features

    @staticmethod
    def backward(ctx: Any, by_features: Tensor) -> tuple[Tensor | None, ...]:
        factors, saved, *parameters = ctx.saved_tensors
        sizes, by_features = [each.numel() for each in parameters], by_features.contiguous()
        flat = torch.empty(sum(sizes))
        _kernels().backward(len(saved), *_pointers([by_features, parameters[2], factors, saved, flat]))
        return None, None, *map(Tensor.view_as, flat.split(sizes), parameters)


class _OneDnnLinear(nn.Linear):
    """On AMD's processors, MKL multiplies at half of oneDNN's speed."""

    def forward(self, input: Tensor) -> Tensor:
        output: Tensor = _Linear.apply(input, self.weight, self.bias)
        return output


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(inputs, weight)
        return _linear(inputs, weight, bias)

    @staticmethod
    def backward(ctx: Any, by_output: Tensor) -> tuple[Tensor, ...]:
        inputs, weight = ctx.saved_tensors
        return _linear(by_output, weight.T), _linear(inputs.T, by_output.T).T, by_output.sum(0)


def _linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    output: Tensor = torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, "none", [], "")
    return output


def _pointers(tensors: Sequence[Tensor | None]) -> list[ctypes.c_void_p]:
    return [ctypes.c_void_p(None if each is None else each.data_ptr()) for each in tensors]


def lanes() -> int:
    """The images that one of this processor's vectors holds."""
    return ctypes.c_int.in_dll(_kernels(), "lanes").value


@cache
def _kernels() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("lenet.c"), Path(folder, "lenet.so")
        subprocess.run(["gcc", "-O2", "-march=native", "-shared", "-fPIC", source, "-o", library], check=True)
        return ctypes.CDLL(str(library))
