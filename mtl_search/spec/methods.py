"""The `methods` of a study file."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Self, cast

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from mtl_search.core.methods import BUILT_IN, Method
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.spec import limits
from mtl_search.spec.ranges import Numbers
from mtl_search.spec.section import Entry, Name, Section, Values, error_at, normalise_word, suggest

ALL = "all"

_SET_BY_THE_SEARCH = ("lr", "weight_decay", "weights", "seed", "tasks")


def method_name(written: Any) -> str:
    """A built-in method's name however it is spelt, and any other as it stands."""
    word = normalise_word(str(written)).replace("-", "").replace("isation", "ization")
    return next((name for name in (*BUILT_IN, ALL) if name.replace("-", "") == word), str(written))


def unknown_method(written: str, own_names: Mapping[str, object] | None = None) -> str:
    return f"unknown method {written!r}. {suggest(written, {**BUILT_IN, **(own_names or {})})}"


MethodName = Annotated[Name, BeforeValidator(method_name)]


class MethodEntry(Section):
    """A method of your own, or a built-in one with other settings."""

    name: MethodName = Field(
        description="Its name in every output. One of your own is not `all` or `single-task`, and has no `/`."
    )
    entry: Entry | None = Field(
        None,
        alias="class",
        description="file.py:Name or package.module:Name. It also gets `tasks`, their number, if it has that "
        "parameter. A trainer or command that knows the name needs none.",
    )
    grid: dict[str, Numbers[JsonValue]] = Field(
        {}, description="The keywords to search, and their values. Every combination is tried."
    )
    options: dict[str, JsonValue] = Field(
        {},
        description="Fixed keywords of the class. `warm_up` also tells the search for how many epochs the grid "
        "makes no difference.",
    )

    @model_validator(mode="after")
    def _name_is_free(self) -> Self:
        if self.name in BUILT_IN and self.entry is not None:
            raise error_at("name", message=f"`{self.name}` is a built-in method. Give yours another name.")
        if normalise_word(self.name).startswith(SINGLE_TASK) or self.name == ALL or "/" in self.name:
            message = f"a method's name cannot be `{ALL}`, begin with `{SINGLE_TASK}` or hold a `/`. Choose another."
            raise error_at("name", message=message)
        return self

    @model_validator(mode="after")
    def _grid_can_be_searched(self) -> Self:
        axis = self.declaration().axis
        for name, values in self.grid.items():
            if name in _SET_BY_THE_SEARCH or (axis and (axis, name) != ("ladder", "temperature")):
                message = "the search sets this itself" if not axis else f"{self.name} has no such setting"
                raise error_at("grid", name, message=f"{message}. See the fields of `search`.")
            if name in self.options:
                raise error_at("grid", name, message="this is among `options` too. Remove one.")
            if any(isinstance(value, float) and not math.isfinite(value) for value in values):
                raise error_at("grid", name, message=f"expected finite numbers, found {values}")
            if axis and not all(type(value) in (int, float) and cast(float, value) > 0 for value in values):
                raise error_at("grid", name, message=f"expected numbers above 0, found {values}")
        if axis and self.options:
            raise error_at("options", message=f"{self.name} has no options. See the fields of `search`.")
        if (points := math.prod(map(len, self.grid.values()))) > limits.GRID_VALUES:
            message = (
                f"its {points:,} combinations are too many (limit {limits.GRID_VALUES:,}). Use fewer values."
            )
            raise error_at("grid", message=message)
        return self

    def declaration(self) -> Method:
        base = BUILT_IN.get(self.name) or Method(self.name, self.name, self.entry)
        merged = {**base.grid, **self.grid}
        grid = {name: values for name, values in merged.items() if name not in self.options}
        warm_up = given if type(given := self.options.get("warm_up")) is int else base.warm_up
        return replace(base, grid=grid, options=self.options, warm_up=warm_up)


def declaration(method: "str | MethodEntry") -> Method:
    return BUILT_IN[method] if isinstance(method, str) else method.declaration()


def _read_method(value: Any) -> str | MethodEntry:
    if isinstance(value, Mapping | MethodEntry):
        return MethodEntry.model_validate(value)
    if (name := method_name(value)) not in (*BUILT_IN, ALL):
        raise ValueError(f"{unknown_method(name)} One of your own is `{{name: ..., class: ...}}`.")
    return name


def _spelt_out(methods: list[str | MethodEntry]) -> list[str | MethodEntry]:
    """With `all` and the default grids filled in, so that a search folder means the same to a later release."""
    by_name: dict[str, str | MethodEntry] = {}
    named: set[str] = set()
    for index, method in enumerate(methods):
        if method == ALL:
            by_name |= {name: name for name in BUILT_IN if name not in by_name}
            continue
        name = declaration(method).name
        if normalise_word(name) in named:
            raise error_at(index, message=f"there are two methods called `{name}`. Rename or remove one.")
        named.add(normalise_word(name))
        by_name[name] = method
    return list(map(_with_grid, by_name.values()))


def _with_grid(method: str | MethodEntry) -> str | MethodEntry:
    declared = declaration(method)
    if declared.name in BUILT_IN and not declared.grid and not declared.options:
        return declared.name
    entry = MethodEntry(name=method) if isinstance(method, str) else method
    grid = {name: each if isinstance(each, list) else list(each) for name, each in declared.grid.items()}
    return entry.model_copy(update={"grid": grid})


_AnyMethod = Annotated[str | MethodEntry, BeforeValidator(_read_method), Field(examples=[ALL, *BUILT_IN])]
Methods = Annotated[
    Values[_AnyMethod],
    AfterValidator(_spelt_out),
    BeforeValidator(
        lambda value: [value] if isinstance(value, Mapping) else value,
        json_schema_input_type=list[_AnyMethod] | _AnyMethod,
    ),
]
