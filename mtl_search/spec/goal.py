"""What the user wants of the tasks: how much each counts, and how much worse it may get."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from mtl_search.core.trainer import MetricValues
from mtl_search.spec.section import NUMBER, NonNegative, Section

_MOST_IMPORTANCE = 1e9


def _without_percent_sign(value: Any) -> Any:
    return value.strip().removesuffix("%").strip() if isinstance(value, str) else value


class Goal(Section):
    """What cuts, races, the best epoch and the winner follow."""

    importance: dict[str, Annotated[float, Field(ge=0, le=_MOST_IMPORTANCE), NUMBER]] = Field(
        {},
        description="By task, the weight of each of its metrics in Δm. Default: 1. With 0 it is not scored.",
    )
    limits: dict[str, Annotated[NonNegative, BeforeValidator(_without_percent_sign)]] = Field(
        {}, description="By task, the most percent by which it may be worse than its reference."
    )

    @property
    def weights(self) -> dict[str, float]:
        """The importances that are not the default."""
        return {task: each for task, each in self.importance.items() if each != 1}

    def question_fields(self, task: str | None, reference: MetricValues | None) -> dict[str, Any]:
        """What a decision depends on: nothing for a single-task run, and no limit without a reference."""
        fields = {"importance": self.weights, "limits": reference and self.limits}
        return {name: each for name, each in fields.items() if each and task is None}
