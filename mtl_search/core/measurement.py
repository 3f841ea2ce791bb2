"""What a short stretch of training showed."""

from typing import NamedTuple


class Measurement(NamedTuple):
    """An epoch's seconds include its validation. `epoch_seconds` is the first method's."""

    device: str
    epoch_seconds: float
    baseline_epoch_seconds: float
    checkpoint_bytes: int
    method_epoch_seconds: dict[str, float]
    start_seconds: float = 0.0
    """What the user's training code takes before its loop, each time that a run starts or goes on."""
    load_seconds: float = 0.0
    """What it takes once in each worker, to be imported and to load data that it keeps."""
