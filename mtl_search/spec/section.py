"""The base of every part of a study file, and the value types that they share."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic_core import PydanticCustomError

from mtl_search.spec import limits


def normalise_word(value: Any) -> Any:
    """Make `UW_SO` and `uw-so` one word."""
    return "-".join(value.lower().replace("_", " ").split()) if isinstance(value, str) else value


def suggest(word: str, known: Iterable[str]) -> str:
    """The fix for a word that is not one of `known`."""
    choices = list(known)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean `{close[0]}`?" if close else f"Use one of: {', '.join(choices)}."


def error_at(*path: str | int, message: str) -> PydanticCustomError:
    """A validation error for a field below the one that is being validated."""
    return PydanticCustomError("below", "{message}", {"message": message, "path": path})


class Section(BaseModel):
    """A frozen group of fields that forgives letter case in names and refuses any field it does not know."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        serialize_by_alias=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _spell_as_declared(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        fields = {info.alias or name: info for name, info in cls.model_fields.items()}
        names = {normalise_word(name): name for name in fields}
        spelled: dict[str, Any] = {}
        for key, value in data.items():
            name = names.get(normalise_word(key))
            if name is None:
                decimal_comma = str(key).isdigit() and value is None
                fix = "Write decimals with a point." if decimal_comma else suggest(str(key), fields)
                raise error_at(key, message=f"unknown field. {fix}")
            if name in spelled:
                raise error_at(key, message=f"`{name}` is given twice. Remove one.")
            if get_origin(fields[name].annotation) is Literal and isinstance(value, str):
                choices = {normalise_word(choice): choice for choice in get_args(fields[name].annotation)}
                value = choices.get(normalise_word(value), value)
            spelled[name] = value
        return spelled


def _read_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, found {str(value).lower()}")
    if isinstance(value, str) and re.fullmatch(r"-?\d+,\d+(e[-+]?\d+)?", value, re.IGNORECASE):
        if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", value):
            whole, decimal = value.replace(",", ""), value.replace(",", ".")
            raise ValueError(f"{value} could be {whole} or {decimal}. Write one of those.")
        return value.replace(",", ".")
    return value


def _read_whole_number(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}([,' \u00a0\u202f]\d{3})+", value):
        return re.sub(r"\D", "", value)
    return _read_number(value)


NUMBER = BeforeValidator(_read_number)
WHOLE_NUMBER = BeforeValidator(_read_whole_number)
WORD = BeforeValidator(normalise_word)

Number = Annotated[float, NUMBER]
Positive = Annotated[float, Field(gt=0), NUMBER]
NonNegative = Annotated[float, Field(ge=0), NUMBER]
Count = Annotated[int, Field(ge=1), WHOLE_NUMBER]
Natural = Annotated[int, Field(ge=0), WHOLE_NUMBER]

Value = TypeVar("Value")


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _without_repeats(values: list[Value]) -> list[Value]:
    return [value for index, value in enumerate(values) if value not in values[:index]]


Values = Annotated[
    list[Value],
    Field(min_length=1, max_length=limits.GRID_VALUES),
    AfterValidator(_without_repeats),
    BeforeValidator(as_list, json_schema_input_type=list[Any] | float | str),
]


def _check_entry(entry: str) -> str:
    place, _, name = entry.rpartition(":")
    if not place or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f"expected `file.py:Name` or `package.module:Name`, found {entry!r}")
    return entry


def _check_name(name: str) -> str:
    if not name.strip() or any(unicodedata.category(each) in ("Cc", "Cs") for each in name):
        raise ValueError("expected one line of printable text")
    return name


Entry = Annotated[str, AfterValidator(_check_entry)]
Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_check_name)]
