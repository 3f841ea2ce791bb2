"""Predict targets for new rows with an exported network."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from mtl_search.core.errors import InputError
from mtl_search.core.text import decode_text
from mtl_search.models.mlp import SharedMLP
from mtl_search.problems.table.problem import TableSource
from mtl_search.tabular.dataset import exported_options
from mtl_search.tabular.features import encode_inputs, feature_from_json, input_width
from mtl_search.tabular.files.cells import Mask
from mtl_search.tabular.files.columns import ColumnReader, Values, has_value
from mtl_search.tabular.files.reading import Table, read_cells
from mtl_search.tabular.targets import head_widths, target_from_json

_BATCH_SIZE = 8192
_EXPORT = "`mtl-search export DIR --output FILE`"


class Predictor:
    """An exported network, with how it reads its features and encodes its targets."""

    def __init__(self, state_dict: Mapping[str, Tensor], preprocessing: Mapping[str, Any]) -> None:
        self.options = exported_options(preprocessing)
        self.features = [feature_from_json(entry) for entry in preprocessing["features"]]
        self.columns = [feature.column for feature in self.features]
        self.targets = {task: target_from_json(entry) for task, entry in preprocessing["targets"].items()}
        widths = head_widths(self.targets, self.targets)
        with torch.random.fork_rng(devices=[]):
            self._network = SharedMLP(input_width(self.features), widths, preprocessing["hidden"], 0.0).eval()
        try:
            self._network.load_state_dict(state_dict)
        except RuntimeError as error:
            raise InputError(
                f"The weights and `preprocessing` are not from the same export: {error}"
            ) from None

    def read(self, reader: ColumnReader) -> list[Values]:
        names = (reader.cells.find(column, "preprocessing") for column in self.columns)
        return [reader.read(name, each.type) for name, each in zip(names, self.features, strict=True)]

    def outputs(self, columns: Sequence[Values], rows: int) -> dict[str, NDArray[np.float32]]:
        source = TableSource(encode_inputs(self.features, columns, rows), {})
        with torch.no_grad():
            batches = [
                self._network(source.fetch(indices, (), torch.device("cpu"))[0])
                for indices in torch.split(torch.arange(rows), _BATCH_SIZE)
            ]
        return {task: torch.cat([batch[task] for batch in batches]).numpy() for task in self.targets}


def has_features(columns: Sequence[Values]) -> Mask:
    """The rows that give anything to predict from."""
    rows: Mask = np.logical_or.reduce([has_value(values) for values in columns])
    return rows


def predict(
    state_dict: Mapping[str, Tensor], preprocessing: Mapping[str, Any], table: Table, **overrides: Any
) -> pd.DataFrame:
    """One row of predictions for each row of `table`, in the targets' units and class labels.

    `table` is a file or a data frame with the feature columns. `overrides` replace the study's `sheet`,
    `encoding`, `delimiter`, `decimal` or `missing` for a file that is written another way. A row with no feature
    gets missing values.
    """
    predictor = Predictor(state_dict, preprocessing)
    written = replace(predictor.options, **overrides)
    cells = read_cells(table, predictor.columns, written)
    values = predictor.read(ColumnReader(cells, written))
    outputs = predictor.outputs(values, len(cells))
    predictions = {task: target.decode(outputs[task]) for task, target in predictor.targets.items()}
    frame = pd.DataFrame(predictions)[has_features(values)].reindex(range(len(cells)))
    return frame.set_axis(table.index) if isinstance(table, pd.DataFrame) else frame


def description_of(weights: Path) -> Path:
    return weights.with_suffix(".json")


def open_export(weights: Path) -> Predictor:
    if not weights.is_file() or weights.suffix.lower() == ".json":
        found = "is not a file of weights" if weights.exists() else "does not exist"
        raise InputError(f"{weights} {found}. Name the FILE of {_EXPORT}.")
    try:
        state_dict = torch.load(weights, map_location="cpu", weights_only=True)
    except Exception:  # What torch raises depends on the byte at which the file stops making sense.
        raise InputError(
            f"{weights} holds no weights, or is damaged. Name the FILE of {_EXPORT} first, and then the table."
        ) from None
    description = description_of(weights)
    preprocessing = _preprocessing(description)
    try:
        return Predictor(state_dict, preprocessing)
    except InputError as error:
        raise InputError(f"{weights} and {description}: {' '.join(str(error).split())}") from None
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{weights} or {description} was changed ({error!r}). Export them again.") from None


def _preprocessing(description: Path) -> dict[str, Any]:
    try:
        exported = json.loads(decode_text(description.read_bytes(), str(description)))
    except OSError as error:
        raise InputError(
            f"{description}: {error.strerror}. `export` writes it beside the weights, and it says how to read the "
            "table. Keep the two together, under one name."
        ) from None
    except ValueError as error:
        raise InputError(f"{description} is damaged ({error}). Export it again.") from None
    preprocessing = exported.get("preprocessing") if isinstance(exported, dict) else None
    if not isinstance(preprocessing, dict) or "features" not in preprocessing:
        raise InputError(
            f"{description} is not the export of a `kind: table` search, which `predict` needs. "
            "Load other weights into your own network with torch.load."
        )
    return preprocessing
