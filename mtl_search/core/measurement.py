"""What a short stretch of training showed."""

from typing import NamedTuple


class Measurement(NamedTuple):
    """An epoch's seconds include its validation. `epoch_seconds` is the first method's."""

    device: str
    epoch_seconds: float
    baseline_epoch_seconds: float
    checkpoint_bytes: int
    method_epoch_seconds: dict[str, float]
