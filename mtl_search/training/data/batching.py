"""How samples are divided into steps, and a step into forward passes."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Batching:
    """A step takes `accumulate` batches. It has the samples that one batch of that size would have."""

    batch_size: int
    accumulate: int = 1
    fills_all_parts: bool = False
    """Spreads a short step over all forward passes, so that a task with its own data is in each."""

    @property
    def step_size(self) -> int:
        return self.batch_size * self.accumulate

    def usable(self, samples: int) -> int:
        """The samples of a pass that are trained on. Batch norm cannot train on a last one that is alone."""
        return samples - (samples > 1 and samples % self.step_size == 1)

    def steps(self, samples: int) -> int:
        return math.ceil(self.usable(samples) / self.step_size)

    def part_sizes(self, samples: int) -> list[int]:
        """A step's samples in nearly equal parts, with none alone unless the batch size is 1."""
        wanted = self.accumulate if self.fills_all_parts else math.ceil(samples / self.batch_size)
        parts = max(1, min(wanted, samples // min(2, self.batch_size)))
        size, larger = divmod(samples, parts)
        return [size + (index < larger) for index in range(parts)]
