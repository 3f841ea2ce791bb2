"""Each problem with its grid, and whether it was kept out of a strategy's development."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from benchmarks.searches import long_problems, problems
from mtl_search.problems import digits
from mtl_search.training import Problem


@dataclass(frozen=True)
class Recipe:
    factory: Callable[..., Problem]
    lr: Sequence[float]
    options: Mapping[str, Any] = field(default_factory=dict)
    epochs: int = 20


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
    "noisy": Recipe(problems.noisy, _RATES),
    "pooled": Recipe(problems.pooled, _RATES),
}
"""They served to develop both `fast` and `portfolio`."""

_LOW_RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2)


def _public(file: str, numbers: Sequence[str], epochs: int, /, **fields: Any) -> Recipe:
    options = {"file": file, "targets": dict.fromkeys(numbers, "regression"), "hidden": (64, 64), **fields}
    return Recipe(long_problems.public_table, _LOW_RATES, options, epochs)


_TORQUES = {**_ARM, "targets": ("torque1", "torque3", "torque5", "torque6"), "rows": 880}
_SENSORS = ("PT08_S1_CO", "PT08_S2_NMHC", "PT08_S3_NOx", "PT08_S4_NO2", "PT08_S5_O3", "T", "RH", "AH")

LONGER = {
    "long-digits": Recipe(digits.build, _LOW_RATES, {"pairs": 8192, "hidden": (64, 48)}),
    "long-arm": Recipe(
        problems.table, _LOW_RATES, {**_TORQUES, "hidden": (48, 48), "sgd": False, "steps": 55}
    ),
    "overlaid": Recipe(long_problems.overlaid, _LOW_RATES),
    "halves": Recipe(long_problems.halves, _LOW_RATES),
    "voices": _public(
        "parkinsons_updrs.data", ("motor_UPDRS", "total_UPDRS", "PPE"), 12, ignore=["subject#"]
    ),
    "air": _public("air.csv", ("CO_GT", "C6H6_GT", "NO2_GT"), 8, features=_SENSORS, missing=["-200"]),
    "soil": _public("jura.csv", ("Cd", "Co", "Cu"), 40),
}
"""Added for the development of `portfolio`."""

_MOODS = dict.fromkeys(("amazed-suprised", "relaxing-calm", "sad-lonely"), "classification")
_OTHER_MOODS = ("happy-pleased", "quiet-still", "angry-aggresive")
_OTHER_TORQUES = {**_ARM, "targets": ("torque2", "torque4", "torque7"), "rows": 512}

NEW = {
    "songs": _public("emotions.arff", (), 30, ignore=_OTHER_MOODS, targets=_MOODS),
    "reports": _public("scpf.csv", ("num_views", "num_votes", "num_comments"), 20),
    "joints": Recipe(
        problems.table, _RATES, {**_OTHER_TORQUES, "hidden": (48, 48), "sgd": True, "steps": 16}
    ),
    "shifted": Recipe(long_problems.shifted, _LOW_RATES),
}
"""Kept out of the development of `portfolio`."""

HELD_OUT_FROM_FAST = tuple(LONGER | NEW)
"""No rule of `fast` was chosen by them."""
