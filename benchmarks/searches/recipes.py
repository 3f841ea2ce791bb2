"""Each problem with its grid, and whether it was kept out of the development of `fast`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from benchmarks.searches import problems
from mtl_search.problems import digits
from mtl_search.training import Problem


@dataclass(frozen=True)
class Recipe:
    factory: Callable[..., Problem]
    lr: Sequence[float]
    options: Mapping[str, Any] = field(default_factory=dict)
    epochs: int = 20
    is_held_out: bool = False


_RATES = (1e-3, 5e-3, 1e-2, 5e-2, 1e-1)
_HIGH_RATES = (5e-3, 1e-2, 5e-2, 1e-1, 5e-1)
_ARM = {"file": "sarcos.csv", "inputs": 21, "targets": ("torque1", "torque5", "torque6"), "rows": 128}
_HOUSES = {"file": "energy.csv", "inputs": 8, "targets": ("heating_load", "cooling_load"), "rows": 256}

RECIPES = {
    "digits": Recipe(digits.build, _RATES, {"pairs": 768, "held_out_pairs": 512, "hidden": (64, 32)}),
    "dense": Recipe(problems.dense, _RATES),
    "overfit": Recipe(problems.table, _RATES, {**_ARM, "hidden": (96, 96), "sgd": False}),
    "transformer": Recipe(problems.transformer, _HIGH_RATES),
    "flat": Recipe(problems.flat, _RATES),
    "energy": Recipe(problems.table, _HIGH_RATES, {**_HOUSES, "hidden": (32, 32), "sgd": True}),
    "sigmoid": Recipe(problems.sigmoid, _RATES),
    "residual": Recipe(problems.residual, _HIGH_RATES),
    "recurrent": Recipe(problems.recurrent, _RATES),
    "noisy": Recipe(problems.noisy, _RATES, is_held_out=True),
    "pooled": Recipe(problems.pooled, _RATES, is_held_out=True),
}
