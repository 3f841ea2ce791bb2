"""The fields of a study that say what to read from a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from mtl_search.core.table_metrics import DEFAULT_METRICS
from mtl_search.tabular.files.cells import Cells, Format


@dataclass(frozen=True, kw_only=True)
class SplitOptions:
    val: float = 0.15
    test: float = 0.15
    seed: int = 0
    column: str | None = None
    group: str | None = None
    time: str | None = None

    def columns(self) -> dict[str, str]:
        """The columns that decide the split, by field. A random split has none."""
        fields = {"split.column": self.column, "split.group": self.group, "split.time": self.time}
        return {role: name for role, name in fields.items() if name is not None}


@dataclass(frozen=True, kw_only=True)
class TableOptions(Format):
    targets: Mapping[str, str]
    metrics: Mapping[str, str] = field(default_factory=dict)
    features: Sequence[str] | None = None
    ignore: Sequence[str] = ()
    types: Mapping[str, str] = field(default_factory=dict)
    split: SplitOptions = field(default_factory=SplitOptions)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        return cls(**{**fields, "split": SplitOptions(**fields.get("split", {}))})

    def column_types(self, cells: Cells) -> dict[str, str]:
        """`types`, under the table's own names."""
        return {cells.find(name, "types"): declared for name, declared in self.types.items()}

    def metric(self, task: str) -> str:
        return self.metrics.get(task, DEFAULT_METRICS[self.targets[task]])


def default_batch_size(training_rows: int) -> int:
    """Larger for larger tables, where a small network's step costs little more for many rows than for few."""
    return next((size for size in (64, 128, 256, 512) if training_rows < 128 * size), 1024)
