"""What a method's epochs are charged, in epochs of equal weights."""

import math
from collections.abc import Iterable, Sequence
from statistics import median

from mtl_search.core.records import RunRecord

# Timings are noisy. Coarse prices let two searches of one study take the same course.
_STEP = 0.5
_AS_CHEAP = 1.3
_AS_CHEAP_IF_KNOWN = 2.5
_CLOCK_NOISE_SECONDS, _SHORTEST_SECONDS = 5e-4, 2e-3


def epoch_seconds(records: Iterable[RunRecord], method: str) -> list[float]:
    """Without each run's first epoch, in which it warms up, unless there are no others."""
    runs = [each.flat_seconds for each in records if each.run.method == method]
    return [seconds for run in runs for seconds in run[1:]] or [seconds for run in runs for seconds in run]


def price(own: Sequence[float], equal: Sequence[float], usual: float, *, is_known: bool) -> float:
    """From the seconds of its epochs and of equal weights'. `usual` stands unless they clearly say otherwise.

    The method `is_known` if it runs our own code. One that only weights the losses is then hardly ever slow.
    """
    if not own or not equal:
        return usual
    # A busy machine can slow either side, so the fastest epochs and the typical ones must agree.
    low, high = sorted(
        (of(own) + _CLOCK_NOISE_SECONDS) / (of(equal) + _CLOCK_NOISE_SECONDS) for of in (min, median)
    )
    if high < _AS_CHEAP or min(own) < _SHORTEST_SECONDS:
        return 1.0
    if high < usual / 2:
        return _rounded_up(high)
    most = _AS_CHEAP_IF_KNOWN if is_known and usual == 1 else usual + _STEP
    return usual if low <= most else _rounded_up(low)


def _rounded_up(ratio: float) -> float:
    return math.ceil(ratio / _STEP) * _STEP
