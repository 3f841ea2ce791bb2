"""`kind: table`: a CSV, TSV or Parquet file with named target columns."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mtl_search.core.trainer import Directions
from mtl_search.spec.problems.base import BuiltInSpec
from mtl_search.spec.section import NUMBER, WORD, Count, Natural, Section


def _number_as_text(value: Any) -> Any:
    """YAML reads a column called 2024, or a marker such as -999, as a number."""
    return str(value) if type(value) in (int, float) else value


Text = Annotated[str, Field(min_length=1), BeforeValidator(_number_as_text)]
Share = Annotated[float, Field(gt=0, lt=1), NUMBER]

_METRICS: Directions = {"regression": {"rmse": "min"}, "classification": {"accuracy": "max"}}


class TableSplit(Section):
    """How rows are divided into training, validation and test."""

    val: Share = Field(0.15, description="The share of rows for validation.")
    test: Share = Field(0.15, description="The share of rows for the test.")
    seed: Annotated[Natural, Field(lt=2**32)] = Field(0, description="The same split serves every run.")
    column: Text | None = Field(None, description="A column that says train, val or test in each row.")
    group: Text | None = Field(None, description="Rows with the same value here stay in one split.")

    @model_validator(mode="after")
    def _leaves_rows_for_training(self) -> Self:
        if self.val + self.test >= 1:
            raise ValueError("val and test leave no rows for training; make their sum less than 1")
        return self


class TableSpec(BuiltInSpec):
    """A table, learned by a shared MLP with one head for each target."""

    kind: Literal["table"]
    path: str = Field(min_length=1, description="A CSV, TSV or Parquet file.")
    targets: dict[Text, Annotated[Literal["regression", "classification"], WORD]] = Field(
        min_length=1, description="The columns to predict. Each is a task."
    )
    features: Annotated[tuple[Text, ...], Field(min_length=1)] | None = Field(
        None, description="The columns to predict from. Default: all others."
    )
    ignore: tuple[Text, ...] = Field((), description="Columns that are not features.")
    split: TableSplit = TableSplit()

    hidden: tuple[Count, ...] = Field((128, 128), min_length=1, description="The shared layers' widths.")
    dropout: Annotated[float, Field(ge=0, lt=1), NUMBER] = 0.0

    types: dict[Text, Annotated[Literal["number", "category"], WORD]] = Field(
        {}, description="How to read a column. Default: by its content."
    )
    missing: tuple[Text, ...] = Field((), description="What marks a missing value, besides blank, NA and ?.")
    encoding: str | None = Field(None, description="Such as cp1250. Default: detected.")
    delimiter: str | None = Field(None, description="One character, or `tab`. Default: detected.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark. Default: detected.")

    factory: ClassVar[str] = "mtl_search.problems.table:build"
    path_fields: ClassVar[tuple[str, ...]] = ("path",)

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
        return {name: _METRICS[kind] for name, kind in self.targets.items()}
