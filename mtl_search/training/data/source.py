"""What the trainer asks of one data set, whether it is indexed or a stream."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from mtl_search.training.data.batching import Batching
from mtl_search.training.data.items import Part, Place, stack_items


@dataclass
class Reader(ABC):
    """One run's way through a training set, which is repeated for as long as the run takes steps."""

    seed: int
    batching: Batching
    tasks: Sequence[str]
    device: torch.device

    @abstractmethod
    def steps(self, first: int, count: int) -> Iterator[list[Part]]:
        """The parts of each of these steps. They are counted from the run's start."""

    def state(self) -> dict[str, Any]:
        """What the number of the next step does not tell."""
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:  # noqa: B027
        """Go back to `state`."""


class Source(ABC):
    """One data set of a problem."""

    def __init__(self, data: Any, place: Place) -> None:
        self.data = data
        self.place = place
        self.collate = place.problem.collate or partial(stack_items, str(place))
        self.notes: list[str] = []

    @abstractmethod
    def samples(self) -> int:
        """The length of one pass. Raises `InputError` for a stream that seems to have no end."""

    @abstractmethod
    def in_order(
        self, batch_size: int, most_batches: int | None, tasks: Sequence[str], device: torch.device
    ) -> Iterator[tuple[Any, Any]]:
        """Inputs and targets, with each sample once."""

    @abstractmethod
    def pair(self, tasks: Sequence[str], device: torch.device) -> tuple[Any, Any]:
        """A batch of two samples, for trying things out."""

    @abstractmethod
    def few(self, count: int) -> Iterator[tuple[Any, Any]]:
        """About `count` single samples on the CPU, which are the same each time."""
