"""Predict targets for new rows with an exported network."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mtl_search.core.errors import InputError
from mtl_search.models.mlp import SharedMLP
from mtl_search.problems.table.columns import ColumnReader
from mtl_search.problems.table.dataset import exported_options
from mtl_search.problems.table.features import encode_inputs, feature_from_json
from mtl_search.problems.table.problem import TableSource
from mtl_search.problems.table.reading import Table, read_cells
from mtl_search.problems.table.targets import head_widths, target_from_json

_BATCH_SIZE = 8192


def predict(
    state_dict: Mapping[str, Tensor], preprocessing: Mapping[str, Any], table: Table, **overrides: Any
) -> pd.DataFrame:
    """One row of predictions for each row of `table`, in the targets' units and class labels.

    `table` is a file or a data frame with the feature columns. `overrides` replace the study's `encoding`,
    `delimiter`, `decimal` or `missing` for a file that is written another way.
    """
    written = replace(exported_options(preprocessing), **overrides)
    features = [feature_from_json(entry) for entry in preprocessing["features"]]
    targets = {task: target_from_json(entry) for task, entry in preprocessing["targets"].items()}

    cells = read_cells(table, [feature.column for feature in features], written)
    reader = ColumnReader(cells, written)
    columns = (reader.read(cells.find(each.column, "preprocessing"), each.type) for each in features)
    inputs = encode_inputs(features, columns, len(cells))

    with torch.random.fork_rng(devices=[]):
        network = SharedMLP(inputs.width, head_widths(targets, targets), preprocessing["hidden"], 0.0).eval()
    try:
        network.load_state_dict(state_dict)
    except RuntimeError as error:
        raise InputError(f"The weights and `preprocessing` are not from the same export: {error}") from None

    source = TableSource(inputs, {})
    with torch.no_grad():
        batches = [
            network(source.fetch(rows, (), torch.device("cpu"))[0])
            for rows in torch.split(torch.arange(len(cells)), _BATCH_SIZE)
        ]
    predictions = {
        task: target.decode(torch.cat([batch[task] for batch in batches]).numpy())
        for task, target in targets.items()
    }
    return pd.DataFrame(predictions, index=table.index if isinstance(table, pd.DataFrame) else None)
