"""The single-task results that Δm is measured against."""

from typing import NamedTuple

from mtl_search.core.trainer import MetricValues


class References(NamedTuple):
    """Validation is compared with validation and test with test. Each is None until it is known."""

    val: MetricValues | None
    test: MetricValues | None
