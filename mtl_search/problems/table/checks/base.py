"""What a check is given, and what it gives."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from mtl_search.tabular.files.columns import Codes, ColumnReader, Labels
from mtl_search.tabular.files.numerals import Floats
from mtl_search.tabular.options import TableOptions
from mtl_search.tabular.splitting import SPLITS
from mtl_search.tabular.targets import Classification, Target, class_counts


@dataclass(frozen=True)
class CheckedTable:
    """`values` has the targets and features by column. `other_columns` are all but the targets, used or not."""

    reader: ColumnReader
    options: TableOptions
    splits: Codes
    values: Mapping[str, Floats | Labels]
    other_columns: Sequence[str]
    targets: Mapping[str, Target]
    encoded_targets: Mapping[str, NDArray[Any]]

    def scored_by(self, *metrics: str) -> Iterator[tuple[str, Classification, list[Codes]]]:
        """Each classification task with one of these metrics, and its rows of each class in each split."""
        for task, target in self.targets.items():
            if isinstance(target, Classification) and self.options.metric(task) in metrics:
                parts = (self.encoded_targets[task][self.splits == split] for split in range(len(SPLITS)))
                yield task, target, [class_counts(target, part) for part in parts]
