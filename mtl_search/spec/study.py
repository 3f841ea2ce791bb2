"""A study, field by field."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_serializer,
    model_validator,
)

from mtl_search.core.delta_m import delta_m_name
from mtl_search.core.methods import AXIS_FIELDS, BASELINE, BUILT_IN, DEFAULT_METHODS, Method, needs_parameters
from mtl_search.core.run_config import DEFINITIONS, SINGLE_TASK, RunConfig
from mtl_search.core.scoring import Scoring
from mtl_search.core.trainer import Directions
from mtl_search.spec import limits
from mtl_search.spec.execution import Execution
from mtl_search.spec.goal import Goal
from mtl_search.spec.methods import Methods, declaration, unknown_method
from mtl_search.spec.problems.base import TorchProblemSpec
from mtl_search.spec.problems.kinds import AnyProblem
from mtl_search.spec.problems.user import FactorySpec, OwnLoopSpec
from mtl_search.spec.ranges import Range, Spread
from mtl_search.spec.search_space import Search, Settings, Temperature
from mtl_search.spec.section import (
    NUMBER,
    Count,
    Name,
    Natural,
    Number,
    Section,
    error_at,
    normalise_word,
    suggest,
)
from mtl_search.spec.strategies import StrategyRules, strategy_class

BaselineValues = dict[str, dict[str, Number]]
Seeds = Annotated[Natural, Field(le=limits.SEEDS)]

_TRAINER_LINES = ("batch_size", "steps_per_epoch", "accumulate", "clip_grad_norm")
_RESERVED_LINES = ("lr", "weight_decay", "temperature", "weights", "seed")


def _settings_of(method: Method) -> list[str]:
    return [AXIS_FIELDS[method.axis]] if method.axis else list(method.grid)


class BaselineFolder(Section):
    """Takes the references from a search whose baselines have finished."""

    folder: str = Field(alias="from", description="The search folder.")


class Study(Section):
    """A multi-task problem and the search over its hyperparameters."""

    name: Name = Field(description="Names the Optuna studies, and the default folder `runs/NAME`.")
    problem: AnyProblem = Field(
        description="What is trained: one of `kind`, `function`, `factory`, `trainer` and `command`."
    )
    epochs: Annotated[Count, Field(le=limits.EPOCHS)] = Field(description="The length of a full run.")
    methods: Methods = Field(
        list(DEFAULT_METHODS), description="Names of built-in methods, `all`, or entries with a `name`."
    )
    seed: Annotated[Natural, Field(lt=2**31)] = Field(0, description="The seed of every searched run.")
    final_seeds: Seeds = Field(
        5,
        description="Fresh seeds for each winner, scored on test. 0 skips that stage, and keeps no weights.",
    )
    baseline: Literal["train", "joint"] | BaselineFolder | BaselineValues = Field(
        "train",
        description="What Δm is against. `train`: single-task runs. `joint`: the best run of equal weights. "
        "`{task: {metric: number}}`: these values, for validation and test alike; tasks that are left "
        "out are trained. `{from: DIR}`: a copy of the references of a search on the same data.",
    )
    baseline_seeds: Seeds | None = Field(
        None,
        description="Fresh seeds whose mean is each task's test reference. Default: `final_seeds`. With 0 it is "
        "the tuned run's own test score.",
    )
    baseline_lines: bool = Field(True, description="Whether the baselines are tuned over `search.lines` too.")
    protocol: Literal["tuned", "fixed"] = Field(
        "tuned", description="`fixed` has no validation split, and scores the last epochs on test."
    )
    average_last: Count = Field(10, description="Under the fixed protocol: the test epochs to average.")
    definitions: Annotated[int, Field(ge=1, le=DEFINITIONS), NUMBER] = Field(
        DEFINITIONS,
        exclude_if=lambda edition: edition == DEFINITIONS,
        description="1: MGDA, DB-MTL and CelebA's heads as in mtl-search 0.1. A search keeps what it began with.",
    )
    goal: Goal = Goal()
    search: Search = Search()
    execution: Execution = Execution()

    @field_validator("baseline", mode="before")
    @classmethod
    def _read_baseline(cls, value: Any) -> Any:
        if normalise_word(value) in ("train", "joint"):
            return normalise_word(value)
        if not isinstance(value, Mapping):
            raise ValueError(
                f"expected `train`, `joint`, `{{from: DIR}}` or `{{task: {{metric: number}}}}`, found {value!r}"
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
        given = {task: each for task, each in value.items() if normalise_word(each) != "train"}
        return TypeAdapter(BaselineValues).validate_python(given) or "train"

    @model_validator(mode="after")
    def _takes_its_strategys_defaults(self) -> Self:
        unset = {
            name: each for name, each in self.rules.defaults().items() if name not in self.model_fields_set
        }
        if "methods" in unset:
            # With their grids, as they will be read back from the search's folder.
            unset["methods"] = TypeAdapter(Methods).validate_python(unset["methods"])
        return self.model_copy(update=unset) if unset else self

    @model_serializer(mode="wrap")
    def _leaves_seeds_to_the_budget(self, serialise: SerializerFunctionWrapHandler) -> Any:
        fields = serialise(self)
        if self.budget_sets_seeds:
            fields.pop("final_seeds", None)
        return fields

    @model_validator(mode="after")
    def _lines_vary_an_option(self) -> Self:
        for name in self.search.lines:
            if name in (*_RESERVED_LINES, *(f"weight_{task}" for task in self.problem.directions() or ())):
                raise error_at(
                    "search", "lines", name, message="the search sets this itself. Remove the line."
                )
            if self.own_value(name) is None:
                is_an_option = isinstance(self.problem, OwnLoopSpec) or (
                    isinstance(self.problem, FactorySpec) and name not in _TRAINER_LINES
                )
                place = "problem.options" if is_an_option else "problem"
                message = f"a line starts from the study's own value. Set `{name}` under `{place}`."
                raise error_at("search", "lines", name, message=message)
            self.line_values(name)
        return self

    @model_validator(mode="after")
    def _methods_can_be_run(self) -> Self:
        methods = self.declared_methods()
        for index, method in enumerate(methods.values()):
            if method.entry is None and (
                isinstance(self.problem, TorchProblemSpec) or self.problem.uses_trial
            ):
                message = f"{unknown_method(method.name)} One of your own needs its `class: file.py:Name`."
                raise error_at("methods", index, message=message)
            for name in method.grid.keys() & self.search.lines.keys():
                message = "a line has this name too, and the results could not tell them apart. Rename one."
                raise error_at("methods", index, "grid", name, message=message)
        for index, name in enumerate(self.search.prune.methods or ()):
            if name not in BUILT_IN | methods:
                raise error_at("search", "prune", "methods", index, message=unknown_method(name, methods))
        return self

    @model_validator(mode="after")
    def _features_can_be_used(self) -> Self:
        if self.problem.gradients == "features":
            if fault := self.problem.features_fault:
                raise error_at("problem", "gradients", message=f"{fault}, or remove this.")
            if names := [name for name, method in self.active_methods().items() if method.keeps_gradients]:
                raise error_at("problem", "gradients", message=needs_parameters(names[0]))
        return self

    @model_validator(mode="after")
    def _given_settings_fit_their_method(self) -> Self:
        for name, settings in self.search.given.items():
            method, named = self._method_of(name, settings, ("given", name))
            for field in _settings_of(method):
                if field not in named and (method.axis or len(method.grid[field]) > 1):
                    raise error_at("search", "given", name, message=f"{name} needs `{field}`")
        if start := self.search.start:
            if start.method.startswith(SINGLE_TASK):
                raise error_at("search", "start", "method", message=unknown_method(start.method))
            self._method_of(start.method, start, ("start",))
        return self

    def _method_of(self, name: str, settings: Settings, path: tuple[str, ...]) -> tuple[Method, set[str]]:
        """With those of its own settings that are named. Any that it does not have is refused."""
        known = BUILT_IN | self.declared_methods()
        method = BASELINE if name.startswith(SINGLE_TASK) else known.get(name)
        if method is None:
            raise error_at("search", *path, message=unknown_method(name, known))
        named = {*settings.params, *(f for f in AXIS_FIELDS.values() if getattr(settings, f) is not None)}
        takes = [
            *_settings_of(method),
            *(self.search.lines if method is not BASELINE or self.baseline_lines else ()),
        ]
        for field in sorted(named.difference(takes)):
            fix = suggest(field, ["lr", "weight_decay", *takes])
            if self.own_value(field) is not None:
                fix = "A run has the problem's own value, unless you list this under `search.lines`."
            raise error_at("search", *path, field, message=f"{name} has no such setting. {fix}")
        return method, named

    @model_validator(mode="after")
    def _suits_its_strategy(self) -> Self:
        for name in () if self.rules.keeps_a_budget else ("budget", "start"):
            if getattr(self.search, name) is not None:
                message = (
                    f"`strategy: {self.search.strategy}` has none. Set `strategy: portfolio`, or remove this."
                )
                raise error_at("search", name, message=message)
        self.rules.validate()
        return self

    @property
    def budget_sets_seeds(self) -> bool:
        """Whether `final_seeds` is only the most that there may be."""
        return self.rules.keeps_a_budget and "final_seeds" not in self.model_fields_set

    @property
    def rules(self) -> StrategyRules:
        return strategy_class(self.search.strategy)(self)

    def _options(self) -> Mapping[str, Any]:
        return self.problem.options if isinstance(self.problem, FactorySpec | OwnLoopSpec) else {}

    def own_value(self, name: str) -> Any:
        """The value that the line `name` starts from."""
        if name in self._options():
            return self._options()[name]
        if isinstance(self.problem, FactorySpec | OwnLoopSpec) and name not in _TRAINER_LINES:
            return None
        fixed = ("kind", "loss_scales", "schedule", "mixed_precision", "compile", "gradients")
        is_fixed = name in (*fixed, *self.problem.path_fields)
        return None if is_fixed else self.problem.model_dump(mode="json").get(name)

    def line_range(self, name: str) -> Range | None:
        if not isinstance(written := self.search.lines[name], Spread):
            return None
        span = written.range
        is_whole = span.integer is None and type(self.own_value(name)) is int and span.has_whole_ends
        # 0 to 1 is a share, however its start was typed.
        return span.model_copy(update={"integer": True}) if is_whole and span.high - span.low > 1 else span

    def line_values(self, name: str) -> list[Any]:
        """The values of the line `name`, each checked as the problem's own field would be."""
        written = self.search.lines[name]
        if (span := self.line_range(name)) is not None:
            written = span.values()
        if name in self._options():
            return written
        fields = self.problem.model_dump(mode="json", exclude_unset=True)
        values = []
        for index, value in enumerate(written):
            try:
                varied = type(self.problem).model_validate({**fields, name: value})
            except ValidationError as error:
                message = f"{error.errors()[0]['msg']}, found {value!r}"
                raise error_at("search", "lines", name, index, message=message) from None
            values.append(varied.model_dump(mode="json")[name])
        return values

    def declared_methods(self) -> dict[str, Method]:
        listed = {method.name: method for method in map(declaration, self.methods)}
        listed |= {name: BUILT_IN[name] for name in self.rules.needed_methods() if name not in listed}
        if self.problem.gradients == "features":
            return {name: replace(method, at_features=True) for name, method in listed.items()}
        return listed

    def active_methods(self) -> dict[str, Method]:
        return self.rules.methods()

    def temperatures(self, method: Method) -> Temperature | Literal["auto"]:
        """Those of a method on a ladder. A `grid` beside its name outranks `search.temperature`."""
        own = method.grid.get("temperature")
        return (
            Temperature.model_validate({"grid": own, "refine_step": None}) if own else self.search.temperature
        )

    def starting_run(self, method: Method, task: str | None = None) -> RunConfig:
        """The run that a method's candidates are variations of."""
        run = RunConfig(
            method=method.name,
            task=task,
            lr=min(self.search.lr),
            weight_decay=self.search.weight_decay.start,
            seed=self.seed,
            epochs=self.epochs,
            method_options=method.options,
        )
        if method.name in BUILT_IN or method.entry is None:
            return run
        # Workers are told where the file lies.
        return replace(run, method_class=PurePath(method.entry).name)

    @property
    def reference_seeds(self) -> int:
        return self.final_seeds if self.baseline_seeds is None else self.baseline_seeds

    @property
    def delta_m_name(self) -> str:
        return delta_m_name(is_weighted=bool(self.goal.weights), is_joint=self.baseline == "joint")

    def lines_of(self, run: RunConfig) -> list[str]:
        return list(self.search.lines) if run.task is None or self.baseline_lines else []

    def flat_settings(self, run: RunConfig) -> dict[str, Any]:
        """With each task's weight under its own name, and every line, also where the study's own value stands."""
        settings = {**{name: self.own_value(name) for name in self.lines_of(run)}, **run.settings()}
        settings.pop("weights", None)
        return settings | {f"weight_{task}": weight for task, weight in (run.weights or {}).items()}

    def baseline_tasks(self, directions: Directions) -> list[str]:
        """The tasks whose references this search trains."""
        given = (
            self.baseline
            if isinstance(self.baseline, dict)
            else {}
            if self.baseline == "train"
            else directions
        )
        return [task for task in self.scoring(directions).scored_tasks if task not in given]

    def scoring(self, directions: Directions) -> Scoring:
        """As it is before the references are known."""
        average_last = self.average_last if self.protocol == "fixed" else None
        goal, keeps = self.goal, self.rules.keeps_a_budget
        return Scoring(directions, None, average_last, keeps, importance=goal.weights, limits=goal.limits)
