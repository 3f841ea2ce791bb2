"""The `search` section of a study file."""

import math
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    TypeAdapter,
    field_validator,
    model_validator,
)

from mtl_search.core.durations import seconds_in
from mtl_search.core.methods import EQUAL, Method
from mtl_search.core.run_config import SINGLE_TASK
from mtl_search.spec import limits
from mtl_search.spec.methods import MethodName, method_name
from mtl_search.spec.ranges import AS_WRITTEN, OR_A_RANGE, Numbers, Range, Spread, is_a_range
from mtl_search.spec.section import (
    Count,
    Entry,
    NonNegative,
    Positive,
    Section,
    as_list,
    error_at,
    normalise_word,
)
from mtl_search.spec.strategies import StrategyName

FEWEST_RUNS, DEFAULT_RUNS = 3, 12
SAMPLERS = {
    kind.lower(): f"optuna.samplers:{kind}Sampler"
    for kind in (
        "TPE",
        "GP",
        "Random",
        "CmaEs",
        "NSGAII",
        "NSGAIII",
        "QMC",
        "Grid",
        "BruteForce",
        "PartialFixed",
    )
}


class WeightDecay(Section):
    """The weight decay during stage 1, and the line that follows it."""

    start: NonNegative = Field(1e-5, description="The weight decay of the stages before its own.")
    grid: Numbers[NonNegative] = Field([0.0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2], description="The values to try.")


class Temperature(Section):
    """UW-SO's temperatures, and the step of the finer grid around the best one."""

    grid: Numbers[Positive] = Field(
        [5.0 * step for step in range(1, 11)], description="The temperatures to try."
    )
    refine_step: Positive | None = Field(1.0, description="null skips the refinement.")

    @model_validator(mode="after")
    def _refined_grid_is_small(self) -> Self:
        widest = max((high - low for low, high in pairwise(sorted(self.grid))), default=0)
        is_sampled = isinstance(self.grid, Spread) and self.grid.range.points is None
        if self.refine_step and not is_sampled and 2 * widest / self.refine_step > limits.GRID_VALUES:
            message = f"could try more than {limits.GRID_VALUES} temperatures. Use a larger step, or null."
            raise error_at("refine_step", message=message)
        return self


class Scalarization(Section):
    """The step of the weight grid, and of the finer grid around the best weights."""

    step: Annotated[Positive, Field(ge=1e-6, le=0.5)] = Field(0.1, description="It must be 1/n.")
    refine_step: Annotated[Positive, Field(ge=1e-6)] | None = Field(
        None, description="null skips the refinement."
    )

    @model_validator(mode="after")
    def _steps_fit(self) -> Self:
        if not math.isclose(1 / self.step, round(1 / self.step), rel_tol=1e-3):
            message = f"weights in steps of {self.step:g} cannot sum to 1. Use 1/n, such as 0.1 or 0.25."
            raise error_at("step", message=message)
        if self.refine_step and self.refine_step >= self.step:
            raise error_at("refine_step", message=f"must be smaller than `step` ({self.step:g}), or null")
        return self


class Prune(Section):
    """The cut: at this share of training, the best `keep` of each cohort go on."""

    at: Annotated[Positive, Field(le=1)] = Field(0.25, description="The share of training.")
    keep: Count = Field(2, description="The runs that go on.")
    methods: list[MethodName] | None = Field(
        None, description="Those that are cut. Default: UW-SO, and every method with a `grid`."
    )

    @field_validator("methods", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, value: Any) -> Any:
        return as_list(value)

    def cuts(self, method: Method) -> bool:
        return (
            method.axis == "ladder" or bool(method.grid)
            if self.methods is None
            else method.name in self.methods
        )


class Sampling(Section):
    """How `strategy: optuna` proposes runs."""

    sampler: str = Field("tpe", description=f"{', '.join(SAMPLERS)}, or a class as module:Class.")
    options: dict[str, JsonValue] = Field(
        {},
        description="Keywords of the sampler. Where it takes them, it also gets `seed`, `n_startup_trials` (one "
        "cohort) and `constant_liar`.",
    )
    trials: Annotated[Count, Field(le=limits.GRID_VALUES)] = Field(
        40, description="For each method and baseline. Raise it and run again to go on."
    )
    cohort: Annotated[Count, Field(le=limits.GRID_VALUES)] = Field(
        8, description="Trials that are proposed together, and cut together."
    )

    @field_validator("sampler")
    @classmethod
    def _is_known_or_an_entry(cls, sampler: str) -> str:
        if ":" in sampler:
            return TypeAdapter(Entry).validate_python(sampler)
        if (
            name := sampler.lower().replace("-", "").replace("_", "").removesuffix("sampler")
        ) not in SAMPLERS:
            raise ValueError(f"unknown sampler {sampler!r}. Use {', '.join(SAMPLERS)}, or module:Class.")
        return name


class Settings(Section):
    """Hyperparameters that are given, not searched."""

    model_config = ConfigDict(json_schema_extra={"additionalProperties": True})  # See `_gather_params`.

    lr: Positive = Field(description="The learning rate.")
    weight_decay: NonNegative = Field(description="The weight decay.")
    temperature: Positive | None = Field(None, description="For UW-SO.")
    weights: dict[str, Positive] | None = Field(None, description="For scalarization, by task.")
    params: dict[str, JsonValue] = Field(
        {},
        description="Values of the method's `grid` and of `search.lines`. They may also stand beside `lr`, as "
        "`best` shows them.",
    )

    @model_validator(mode="before")
    @classmethod
    def _gather_params(cls, data: Any) -> Any:
        """A winner's `best` has them beside `lr`, and can be pasted."""
        if not isinstance(data, Mapping):
            return data
        own = {
            key: value
            for key, value in data.items()
            if normalise_word(key).replace("-", "_")
            in (each.alias or name for name, each in cls.model_fields.items())
        }
        others = {key: value for key, value in data.items() if key not in own}
        return {"params": others, **own} if "params" not in own else data


class Start(Settings):
    """The recipe to improve on. What is left out is the middle of its grid."""

    folder: str | None = Field(None, alias="from", description="An earlier search, whose winner it is.")
    method: MethodName = Field(EQUAL, description="The weighting method.")
    lr: Positive | None = Field(None, description="Default: the middle of `search.lr`, or else 1e-3.")  # type: ignore[assignment]
    weight_decay: NonNegative | None = Field(None, description="Default: `search.weight_decay.start`.")  # type: ignore[assignment]

    @model_validator(mode="after")
    def _is_one_recipe(self) -> Self:
        if self.folder is not None and self.model_dump(exclude_defaults=True).keys() != {"from"}:
            raise error_at(
                "from", message="that search's winner is the whole start. Remove this, or the others."
            )
        return self


def _read_budget(value: Any) -> Any:
    """A number is one of runs, however it is written."""
    text = str(value).lower().strip().removesuffix("runs").strip()
    text = text.replace(",", "" if re.fullmatch(r"[1-9],\d{3}", text) else ".")
    try:
        runs = float(text)
    except ValueError:
        if seconds_in(text):
            return text
        raise ValueError(
            f"expected a number of full runs, or a time such as 8h or 1h30m, found {value!r}"
        ) from None
    if not FEWEST_RUNS <= runs <= limits.BUDGET_RUNS:
        why = "Fewer leave no room for a search beside the start. " if runs < FEWEST_RUNS else ""
        raise ValueError(
            f"expected {FEWEST_RUNS} to {limits.BUDGET_RUNS:,} full runs, found {value}. {why}"
            "A time has a unit, as in 8h."
        )
    return runs


class Search(Section):
    """What is searched, and how."""

    strategy: StrategyName = Field("paper", description="How settings are chosen.")
    budget: Annotated[float | str, BeforeValidator(_read_budget)] | None = Field(
        None, description="For `portfolio`: full runs of equal weights (default 12), or a time such as 8h."
    )
    start: Start | None = Field(None, description="For `portfolio`: your recipe today, or `{from: DIR}`.")
    lr: Numbers[Positive] = Field([1e-3, 5e-4, 1e-4, 5e-5, 1e-5], description="The learning rates.")
    weight_decay: WeightDecay = Field(
        WeightDecay(), description="A list is the grid. One number fixes the weight decay."
    )
    temperature: Temperature | Literal["auto"] = Field(
        Temperature(), description="A list is the grid. `auto` places it from the losses."
    )
    scalarization: Scalarization = Scalarization()
    prune: Prune = Prune()
    optuna: Sampling = Sampling()
    effort: Annotated[Positive, Field(ge=0.25, le=16)] = Field(
        1.0,
        description="Under `fast`, it multiplies the rungs' length and the runs that go on. From 2, the "
        "neighbours of that many leaders are tried.",
    )
    widen: bool | None = Field(
        None, description="Step past a grid's edge while that gains. Default: under `fast`."
    )
    lines: dict[
        str,
        Annotated[
            list[JsonValue], Field(min_length=1, max_length=limits.GRID_VALUES), OR_A_RANGE, AS_WRITTEN
        ],
    ] = Field(
        {},
        description="Further settings to tune after the weight decay, such as `{dropout: [0, 0.1]}`. Each names a "
        "field of a built-in problem, `batch_size`, `accumulate`, `steps_per_epoch`, `clip_grad_norm` "
        "or a key of `problem.options`, and starts from the value there.",
    )
    given: dict[str, Settings] = Field(
        {}, description="For `strategy: given`: settings by method, `single-task` or `single-task/TASK`."
    )

    @property
    def start_method(self) -> str:
        return self.start.method if self.start else EQUAL

    @property
    def budget_runs(self) -> float | None:
        """None where the budget is a time."""
        return None if isinstance(self.budget, str) else self.budget or DEFAULT_RUNS

    @property
    def budget_seconds(self) -> float:
        return seconds_in(self.budget) if isinstance(self.budget, str) else 0.0

    @field_validator(
        "weight_decay", mode="before", json_schema_input_type=WeightDecay | Range | list[float] | float
    )
    @classmethod
    def _read_weight_decay(cls, value: Any) -> Any:
        if isinstance(value, str | int | float):
            return {"start": value, "grid": [value]}
        if isinstance(value, list):
            return {"start": value[0], "grid": value} if len(value) == 1 else {"grid": value}
        return {"grid": value} if is_a_range(value) else value

    @field_validator(
        "temperature",
        mode="before",
        json_schema_input_type=Temperature | Literal["auto"] | Range | list[float] | float,
    )
    @classmethod
    def _read_temperature(cls, value: Any) -> Any:
        if normalise_word(value) == "auto":
            return "auto"
        if isinstance(value, str):
            raise ValueError(f"expected `auto` or `{{grid: [...], refine_step: ...}}`, found {value!r}")
        if is_a_range(value):
            return Temperature.model_validate({"grid": value, "refine_step": None})
        return Temperature.model_validate({"grid": value} if isinstance(value, list | int | float) else value)

    @field_validator("given", mode="before")
    @classmethod
    def _read_given_names(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        return {key if str(key).startswith(SINGLE_TASK) else method_name(key): v for key, v in given.items()}
