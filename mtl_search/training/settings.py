"""The built-in trainer's own options."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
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

    batch_size: int
    schedule: StepSchedule
    loss_scales: Mapping[str, float] = field(default_factory=dict)
    mixed_precision: bool = False
    compile: bool = False
    gradients: str = "parameters"
    steps_per_epoch: int | None = None
    accumulate: int = 1
    clip_grad_norm: float | None = None
    most_batches: int | None = None
    """Cuts each epoch and each evaluation short, for `check`."""

    def __post_init__(self) -> None:
        clip = self.clip_grad_norm
        if clip is not None and (isinstance(clip, bool) or not isinstance(clip, int | float) or not clip > 0):
            raise InputError(f"clip_grad_norm must be a number above 0, found {clip!r}.")
        for name in ("batch_size", "steps_per_epoch", "accumulate"):
            value = getattr(self, name)
            is_count = isinstance(value, int) and not isinstance(value, bool) and value >= 1
            if not is_count and (name, value) != ("steps_per_epoch", None):
                raise InputError(f"{name} must be a whole number of at least 1, found {value!r}.")

    @classmethod
    def read(cls, training: Mapping[str, Any], default_batch_size: int) -> Self:
        batch_size = default_batch_size if training.get("batch_size") is None else training["batch_size"]
        schedule = StepSchedule(**training.get("schedule", {}))
        return cls(**{**training, "batch_size": batch_size, "schedule": schedule})
