"""A study, field by field."""

import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationError, field_validator, model_validator

from mtl_search.core.methods import DEFAULT_METHODS
from mtl_search.spec import limits
from mtl_search.spec.problems.kinds import AnyProblem
from mtl_search.spec.problems.user import FactorySpec, TrainerSpec
from mtl_search.spec.search_space import Method, Search, Values
from mtl_search.spec.section import (
    Count,
    Natural,
    NonNegative,
    Number,
    Positive,
    Section,
    error_at,
    normalise_word,
)

BaselineValues = dict[str, dict[str, Number]]
Seeds = Annotated[Natural, Field(le=limits.SEEDS)]

_RESERVED_LINES = ("lr", "weight_decay", "temperature", "weights", "seed")


class BaselineFolder(Section):
    """Takes the references from a search whose baselines have finished."""

    folder: str = Field(alias="from")


class Execution(Section):
    """How runs are carried out. Only `threads` can change a result, in its last bits."""

    checkpoint_seconds: NonNegative = Field(30.0, description="Checkpoint at the first epoch end after this.")
    retries: Natural = Field(2, description="How often a failing run is tried again from its checkpoint.")
    silence_seconds: Positive | None = Field(
        6 * 3600.0, description="A worker that reports no epoch for this long is replaced."
    )
    threads: Count | None = Field(None, description="For each worker. Default: 1 on CPU, a share on GPUs.")


class Study(Section):
    """A multi-task problem and the search over its hyperparameters."""

    name: str = Field(min_length=1, max_length=200)
    problem: AnyProblem
    epochs: Annotated[Count, Field(le=limits.EPOCHS)]
    methods: Values[Method] = Field(list(DEFAULT_METHODS))
    seed: Annotated[Natural, Field(lt=2**31)] = 0
    final_seeds: Seeds = Field(5, description="Fresh seeds for each winner, scored on test.")
    baseline: Literal["train"] | BaselineFolder | BaselineValues = "train"
    baseline_seeds: Seeds = Field(0, description="Fresh seeds whose mean is each task's test reference.")
    protocol: Literal["tuned", "fixed"] = "tuned"
    average_last: Count = Field(10, description="Under the fixed protocol: the test epochs to average.")
    search: Search = Search()
    execution: Execution = Execution()

    @field_validator("name")
    @classmethod
    def _name_is_printable(cls, name: str) -> str:
        if not name.strip() or any(unicodedata.category(each) in ("Cc", "Cs") for each in name):
            raise ValueError("expected one line of printable text")
        return name

    @field_validator("baseline", mode="before")
    @classmethod
    def _read_baseline(cls, value: Any) -> Any:
        if normalise_word(value) == "train":
            return "train"
        if not isinstance(value, Mapping):
            raise ValueError(
                f"expected `train`, `{{from: DIR}}` or `{{task: {{metric: number}}}}`, found {value!r}"
            )
        if isinstance(value.get("from"), str):
            return BaselineFolder.model_validate(value)
        inner = value.get("values")
        if (
            len(value) == 1
            and isinstance(inner, Mapping)
            and all(isinstance(v, Mapping) for v in inner.values())
        ):
            value = inner
        return TypeAdapter(BaselineValues).validate_python(value)

    @model_validator(mode="after")
    def _lines_vary_an_option(self) -> Self:
        for name in self.search.lines:
            if name in (*_RESERVED_LINES, *(f"weight_{task}" for task in self.problem.directions() or ())):
                raise error_at(
                    "search", "lines", name, message="the search sets this itself. Remove the line."
                )
            if self.own_value(name) is None:
                place = (
                    "problem.options" if isinstance(self.problem, FactorySpec | TrainerSpec) else "problem"
                )
                message = f"a line starts from the study's own value. Set `{name}` under `{place}`."
                raise error_at("search", "lines", name, message=message)
            self.line_values(name)
        return self

    @model_validator(mode="after")
    def _given_has_something_to_run(self) -> Self:
        if not self.active_methods():
            raise error_at("search", "given", message="`strategy: given` needs settings for one of `methods`")
        return self

    def _options(self) -> Mapping[str, Any]:
        return self.problem.options if isinstance(self.problem, FactorySpec | TrainerSpec) else {}

    def own_value(self, name: str) -> Any:
        """The value that the line `name` starts from."""
        if name in self._options():
            return self._options()[name]
        if isinstance(self.problem, FactorySpec | TrainerSpec) and name != "batch_size":
            return None
        fixed = ("kind", "loss_scales", "schedule", "mixed_precision", "compile", *self.problem.path_fields)
        return None if name in fixed else self.problem.model_dump(mode="json").get(name)

    def line_values(self, name: str) -> list[Any]:
        """The values of the line `name`, each checked as the problem's own field would be."""
        if name in self._options():
            return self.search.lines[name]
        fields = self.problem.model_dump(mode="json", exclude_unset=True)
        values = []
        for index, value in enumerate(self.search.lines[name]):
            try:
                varied = type(self.problem).model_validate({**fields, name: value})
            except ValidationError as error:
                message = f"{error.errors()[0]['msg']}, found {value!r}"
                raise error_at("search", "lines", name, index, message=message) from None
            values.append(varied.model_dump(mode="json")[name])
        return values

    def active_methods(self) -> list[str]:
        """The methods that are run: under `strategy: given`, only those with settings."""
        given = self.search.strategy == "given"
        return [method for method in self.methods if not given or method in self.search.given]
