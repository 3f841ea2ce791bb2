"""`kind: table`: a file of rows with named target columns."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, ValidationInfo, field_validator, model_validator

from mtl_search.core.table_metrics import DEFAULT_METRICS, TABLE_METRICS
from mtl_search.core.trainer import Directions
from mtl_search.spec.places import Places
from mtl_search.spec.problems.base import BuiltInSpec
from mtl_search.spec.section import NUMBER, WORD, Count, Natural, Section, error_at, normalise_word, suggest


def _number_as_text(value: Any) -> Any:
    """YAML reads a column called 2024, or a marker such as -999, as a number."""
    return str(value) if type(value) in (int, float) else value


Text = Annotated[str, Field(min_length=1), BeforeValidator(_number_as_text)]
Share = Annotated[float, Field(gt=0, lt=1), NUMBER]
Kind = Annotated[Literal["regression", "classification"], WORD]

_ALIASES = {"rocauc": "auc", "auroc": "auc", "f1score": "f1"}
_SPELLINGS = {name.replace("_", ""): name for name in TABLE_METRICS} | _ALIASES


def metric_named(word: Any) -> str | None:
    return _SPELLINGS.get(normalise_word(str(word)).replace("-", ""))


def _metric(word: Any, kind: str | None, *place: str) -> str:
    fitting = [name for name, metric in TABLE_METRICS.items() if kind in (None, metric.kind)]
    name = metric_named(word)
    if name is None:
        raise error_at(*place, message=f"unknown metric {word!r:.60}. {suggest(str(word), fitting)}")
    if name not in fitting:
        message = f"{name} scores {TABLE_METRICS[name].kind}, not {kind}. Use one of: {', '.join(fitting)}."
        raise error_at(*place, message=message)
    return name


def _kind_and_metric(task: str, target: Any) -> tuple[Any, str | None]:
    """A target is a kind, a metric, or `{kind: ..., metric: ...}` with either or both."""
    if not isinstance(target, Mapping):
        metric = metric_named(target)
        return (TABLE_METRICS[metric].kind if metric else target), metric
    fields = {normalise_word(key): value for key, value in target.items()}
    for key in fields:
        if key not in ("kind", "metric"):
            fix = suggest(str(key), ("kind", "metric"))
            raise error_at("targets", task, str(key), message=f"unknown field. {fix}")
    kind = normalise_word(fields.get("kind"))
    if fields.get("metric") is None:
        return kind, None
    known = kind if kind in tuple(DEFAULT_METRICS) else None
    metric = _metric(fields["metric"], known, "targets", task, "metric")
    return kind or TABLE_METRICS[metric].kind, metric


class TableSplit(Section):
    """How rows are divided into training, validation and test."""

    val: Share = Field(0.15, description="The share of rows for validation.")
    test: Share = Field(0.15, description="The share of rows for the test.")
    seed: Annotated[Natural, Field(lt=2**32)] = Field(0, description="The same split serves every run.")
    column: Text | None = Field(None, description="A column that says train, val or test in each row.")
    group: Text | None = Field(None, description="Rows with the same value here stay in one split.")
    # Stored only if set, so that other splits keep the JSON and the run keys that they had.
    time: Text | None = Field(
        None,
        exclude_if=lambda time: time is None,
        description="Dates or numbers. The latest rows are the test.",
    )

    @model_validator(mode="after")
    def _leaves_rows_for_training(self) -> Self:
        if self.val + self.test >= 1:
            raise ValueError("val and test leave no rows for training; make their sum less than 1")
        return self


class TableSpec(BuiltInSpec):
    """A table, learned by a shared MLP with one head for each target."""

    kind: Literal["table"]
    path: str = Field(
        min_length=1,
        description="A CSV, TSV, .xlsx, ARFF or Parquet file, which may be packed. Its content tells the format.",
    )
    targets: dict[Text, Kind] = Field(
        min_length=1,
        description="The columns to predict. Each is a task. `{rent: {kind: regression, metric: mae}}` also gives "
        "the metric.",
    )
    metrics: dict[Text, str] = Field(
        {}, description=f"A target's metric: {', '.join(TABLE_METRICS)}. Default: rmse or accuracy."
    )
    features: Annotated[tuple[Text, ...], Field(min_length=1)] | None = Field(
        None, description="The columns to predict from. Default: all others."
    )
    ignore: tuple[Text, ...] = Field((), description="Columns that are not features.")
    split: TableSplit = TableSplit()

    hidden: tuple[Count, ...] = Field((128, 128), min_length=1, description="The shared layers' widths.")
    dropout: Annotated[float, Field(ge=0, lt=1), NUMBER] = Field(0.0, description="After each shared layer.")

    types: dict[Text, Annotated[Literal["number", "category"], WORD]] = Field(
        {}, description="How to read a column, as for postcodes. Default: by its content."
    )
    missing: tuple[Text, ...] = Field((), description="What marks a missing value, besides blank, NA and ?.")
    sheet: Text | None = Field(
        None,
        description="A workbook's sheet, by name or by position from 1. Default: the first with the targets.",
    )
    encoding: str | None = Field(None, description="Such as cp1250. Default: detected.")
    delimiter: str | None = Field(None, description="One character, or `tab`. Default: detected.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark. Default: detected.")
    verbatim: bool = Field(
        False,
        exclude_if=lambda verbatim: not verbatim,
        description="Join no rows of a header, and leave a workbook's `_x000D_` as it is.",
    )

    factory: ClassVar[str] = "mtl_search.problems.table:build"
    path_fields: ClassVar[tuple[str, ...]] = ("path",)
    reading_fields: ClassVar[tuple[str, ...]] = ("sheet", "encoding", "delimiter", "decimal", "verbatim")

    @model_validator(mode="before")
    @classmethod
    def _move_metrics_out_of_targets(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        keys = {normalise_word(key): key for key in data}
        targets_key, metrics_key = keys.get("targets"), keys.get("metrics", "metrics")
        targets, metrics = data.get(targets_key), data.get(metrics_key, {})
        if not isinstance(targets, Mapping) or not isinstance(metrics, Mapping):
            return data
        kinds, inline = {}, {}
        for task, target in targets.items():
            kinds[task], metric = _kind_and_metric(str(task), target)
            if metric is not None:
                inline[task] = metric
                if metric_named(metrics.get(task, metric)) != metric:
                    raise error_at("metrics", str(task), message=f"`targets` gives it {metric}. Remove one.")
        return {**data, targets_key: kinds} | ({metrics_key: {**inline, **metrics}} if inline else {})

    @field_validator("metrics")
    @classmethod
    def _fit_their_targets(cls, metrics: dict[str, str], info: ValidationInfo) -> dict[str, str]:
        """Defaults are left out, so that spelling one out does not make another study."""
        if "targets" not in info.data:
            return metrics
        kinds = info.data["targets"]
        tasks = {normalise_word(task): task for task in kinds}
        chosen: dict[str, str] = {}
        for name, word in metrics.items():
            task = name if name in kinds else tasks.get(normalise_word(name))
            if task is None:
                raise error_at(name, message=f"this is not a target. {suggest(name, kinds)}")
            if task in chosen:
                raise error_at(name, message=f"`{task}` is given a metric twice. Remove one.")
            chosen[task] = _metric(word, kinds[task], name)
        return {task: metric for task, metric in chosen.items() if metric != DEFAULT_METRICS[kinds[task]]}

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, delimiter: str | None) -> str | None:
        if delimiter is None:
            return None
        delimiter = "\t" if delimiter.lower() in ("tab", "\\t") else delimiter
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise ValueError(f'expected one character such as ";", or the word tab, found {delimiter!r}')
        return delimiter

    def directions(self) -> Directions:
        chosen = {task: self.metrics.get(task, DEFAULT_METRICS[kind]) for task, kind in self.targets.items()}
        return {task: {metric: TABLE_METRICS[metric].direction} for task, metric in chosen.items()}


def table_from_flags(flag: str, fields: Mapping[str, Any]) -> TableSpec:
    """Checks what a command line gives as a study's fields are checked. Errors begin with `flag`."""
    try:
        return TableSpec.model_validate({"kind": "table", **fields})
    except ValidationError as error:
        raise Places(flag).explain(error) from None
