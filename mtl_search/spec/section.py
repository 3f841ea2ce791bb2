"""The base of every part of a study file, and the value types that they share."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


class Section(BaseModel):
    """A frozen group of fields that refuses any field it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, found {str(value).lower()}")
    return value


def normalise_word(value: Any) -> Any:
    """Make `UW_SO` and `uw-so` one word."""
    return "-".join(value.lower().replace("_", " ").split()) if isinstance(value, str) else value


NUMBER = BeforeValidator(_not_a_truth_value)
WORD = BeforeValidator(normalise_word)

Number = Annotated[float, NUMBER]
Positive = Annotated[float, Field(gt=0), NUMBER]
NonNegative = Annotated[float, Field(ge=0), NUMBER]
Count = Annotated[int, Field(ge=1), NUMBER]
Natural = Annotated[int, Field(ge=0), NUMBER]
