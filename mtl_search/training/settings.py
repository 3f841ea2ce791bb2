"""The built-in trainer's own options."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mtl_search.core.errors import InputError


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
    most_batches: int | None = None
    """Cuts each epoch and each evaluation short, for `check`."""

    @classmethod
    def read(cls, training: Mapping[str, Any], default_batch_size: int) -> Self:
        batch_size = default_batch_size if training.get("batch_size") is None else training["batch_size"]
        if isinstance(batch_size, bool) or not isinstance(batch_size, int) or batch_size < 1:
            raise InputError(f"batch_size must be a whole number of at least 1, found {batch_size!r}.")
        return cls(
            loss_scales=training.get("loss_scales", {}),
            batch_size=batch_size,
            schedule=StepSchedule(**training.get("schedule", {})),
            mixed_precision=training.get("mixed_precision", False),
            compile=training.get("compile", False),
            most_batches=training.get("most_batches"),
        )
