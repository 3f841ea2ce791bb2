"""The built-in trainer's own options."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mtl_search.core.errors import InputError

LINES = ("batch_size", "steps_per_epoch", "accumulate", "clip_grad_norm")
"""The settings that `search.lines` can vary."""


@dataclass(frozen=True)
class StepSchedule:
    """Multiplies the learning rate by `factor` every `every` epochs, by default each quarter of training."""

    every: int | None = None
    factor: float = 0.5

    def multiplier(self, epoch: int, epochs: int) -> float:
        return self.factor ** (epoch // (self.every or math.ceil(epochs / 4)))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The fields of a study's `problem` section that go to the trainer and not to the factory."""

    loss_scales: Mapping[str, float]
    batch_size: int
    schedule: StepSchedule
    mixed_precision: bool
    compile: bool
    steps_per_epoch: int | None = None
    accumulate: int = 1
    clip_grad_norm: float | None = None
    most_batches: int | None = None
    """Cuts each epoch and each evaluation short, for `check`."""

    @classmethod
    def read(cls, training: Mapping[str, Any], default_batch_size: int) -> Self:
        batch_size = default_batch_size if training.get("batch_size") is None else training["batch_size"]
        steps, clip = training.get("steps_per_epoch"), training.get("clip_grad_norm")
        if clip is not None and (isinstance(clip, bool) or not isinstance(clip, int | float) or not clip > 0):
            raise InputError(f"clip_grad_norm must be a number above 0, found {clip!r}.")
        return cls(
            loss_scales=training.get("loss_scales", {}),
            batch_size=_count("batch_size", batch_size),
            schedule=StepSchedule(**training.get("schedule", {})),
            mixed_precision=training.get("mixed_precision", False),
            compile=training.get("compile", False),
            steps_per_epoch=None if steps is None else _count("steps_per_epoch", steps),
            accumulate=_count("accumulate", training.get("accumulate", 1)),
            clip_grad_norm=clip,
            most_batches=training.get("most_batches"),
        )


def _count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, found {value!r}.")
    return value
