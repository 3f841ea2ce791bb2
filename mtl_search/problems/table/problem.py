"""The factory behind `kind: table`."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mtl_search.core.evidence import Evidence
from mtl_search.models.mlp import SharedMLP
from mtl_search.probes.table import profile_table
from mtl_search.problems.table.tasks import constant_scores, make_task
from mtl_search.tabular.dataset import load_table
from mtl_search.tabular.features import Inputs, input_width
from mtl_search.tabular.files.reading import Table
from mtl_search.tabular.options import TableOptions, default_batch_size
from mtl_search.tabular.splitting import TEST, TRAIN, VAL
from mtl_search.tabular.targets import head_widths
from mtl_search.training.batches import Batch, TensorSource
from mtl_search.training.problem import Guarantees, Problem
from mtl_search.weighting.transfer import sent


class TableSource(TensorSource):
    """Rows whose categories become one-hot inputs when they are fetched."""

    def __init__(self, inputs: Inputs, targets: Mapping[str, Tensor]) -> None:
        super().__init__(torch.from_numpy(inputs.numbers), targets)
        self.hot = torch.from_numpy(inputs.hot)
        self.hot_width = inputs.hot_width

    def fetch(self, indices: Tensor, tasks: Sequence[str], device: torch.device) -> Batch:
        numbers, targets = super().fetch(indices, tasks, device)
        if self.hot_width == 0:
            return numbers, targets
        self.hot = self.hot.to(device)
        positions = self.hot.index_select(0, sent(indices, device)).long()
        one_hot = numbers.new_zeros(len(numbers), self.hot_width).scatter_(1, positions, 1.0)
        return torch.cat([numbers, one_hot], dim=1), targets


@Guarantees(tested_code=True, masked_losses=True)
def build(*, path: Table, hidden: Sequence[int] = (128, 128), dropout: float = 0.0, **fields: Any) -> Problem:
    """The problem that a study's `kind: table` section describes. The arguments are that section's fields."""
    data = load_table(path, TableOptions.from_fields(fields))
    width, encodings = input_width(data.features), data.targets

    def model(tasks: Sequence[str] = tuple(data.targets)) -> SharedMLP:
        return SharedMLP(width, head_widths(encodings, tasks), hidden, dropout)

    def source(split: int) -> TableSource:
        rows = data.splits == split
        targets = {task: torch.from_numpy(values[rows]) for task, values in data.encoded_targets.items()}
        return TableSource(data.inputs.rows(rows), targets)

    train = source(TRAIN)
    return Problem(
        model=model,
        tasks={task: make_task(data, task) for task in data.targets},
        train=train,
        val=source(VAL),
        test=source(TEST),
        batch_size=default_batch_size(len(train)),
        fingerprint=data.fingerprint,
        notes=tuple(data.notes),
        facts=Evidence(table_profile=profile_table(data), constant=constant_scores(data)).to_json(),
        preprocessing={**data.preprocessing(), "hidden": list(hidden)},
    )
