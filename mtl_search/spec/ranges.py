"""A range, which may stand wherever a list of numbers does."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    ValidatorFunctionWrapHandler,
    WrapSerializer,
    WrapValidator,
    model_validator,
)

from mtl_search.spec import limits
from mtl_search.spec.section import Count, Number, Section, Value, Values, error_at, normalise_word

_DIGITS = 4
_POINTS_TO_REHEARSE = 3


class Range(Section):
    """`strategy: optuna` draws from all of it. The other strategies take `points` values, both ends among them."""

    low: Number = Field(description="The lowest value.")
    high: Number = Field(description="The highest value.")
    log: bool = Field(False, description="Whether the scale is logarithmic.")
    points: Annotated[Count, Field(ge=2, le=limits.GRID_VALUES)] | None = Field(
        None, description="How many values, rounded to four digits."
    )
    integer: bool | None = Field(
        None, description="Whole numbers only. Default: for a line that starts from one."
    )

    @model_validator(mode="after")
    def _has_numbers(self) -> Self:
        if self.low >= self.high:
            message = (
                f"must be above `low` ({self.low:g}), found {self.high:g}. Swap them, or give one number."
            )
            raise error_at("high", message=message)
        if self.log and self.low <= 0:
            message = f"a logarithmic range cannot reach {self.low:g}. Start it above 0, or remove `log`."
            raise error_at("low", message=message)
        if self.integer and not self.has_whole_ends:
            raise error_at("integer", message="`low` and `high` must then be whole numbers")
        return self

    @property
    def has_whole_ends(self) -> bool:
        return self.low.is_integer() and self.high.is_integer()

    def rounded(self, value: float) -> float:
        """To a few digits of the range, so that a setting can be read, and quoted exactly."""
        if self.integer:
            return round(value)
        size = min(abs(value), self.high - self.low) if self.log else self.high - self.low
        return min(max(round(float(value), _DIGITS - 1 - int(np.floor(np.log10(size)))), self.low), self.high)

    def values(self) -> list[Any]:
        spaced = np.geomspace if self.log else np.linspace
        inner = spaced(self.low, self.high, self.points or _POINTS_TO_REHEARSE)
        low, high = (round(end) if self.integer else end for end in (self.low, self.high))
        return list(dict.fromkeys([low, *map(self.rounded, inner[1:-1].tolist()), high]))


class Spread(list[Any]):
    """The values of a range, which remember it."""

    def __init__(self, values: Sequence[Any], of: Range) -> None:
        super().__init__(values)
        self.range = of


def is_a_range(value: Any) -> bool:
    return isinstance(value, Mapping) and not {"low", "high"}.isdisjoint(map(normalise_word, value))


def _read(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    if not isinstance(value, Mapping | Spread):
        return validate(value)
    written = value.range if isinstance(value, Spread) else Range.model_validate(value)
    return Spread(validate(written.values()), written)


def _write(values: Any, serialise: SerializerFunctionWrapHandler) -> Any:
    return values.range.model_dump(mode="json") if isinstance(values, Spread) else serialise(values)


OR_A_RANGE = WrapValidator(_read, json_schema_input_type=list[Any] | float | str | Range)
AS_WRITTEN = WrapSerializer(_write)
Numbers = Annotated[Values[Value], OR_A_RANGE, AS_WRITTEN]
