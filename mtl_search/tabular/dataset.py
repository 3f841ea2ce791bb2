"""From a table and a study's fields to arrays, with an account of what was read."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mtl_search.core.errors import InputError
from mtl_search.core.words import count, listed, quoted
from mtl_search.tabular.features import (
    Feature,
    Inputs,
    describe_feature,
    encode_inputs,
    fit_feature,
    why_not_a_feature,
)
from mtl_search.tabular.files.cells import Cells, Mask, name_key
from mtl_search.tabular.files.columns import Codes, ColumnReader, Labels, Values, has_value
from mtl_search.tabular.files.reading import Table, read_cells
from mtl_search.tabular.metric_choice import describe_metric, suitable_metric, why_not_measurable
from mtl_search.tabular.options import TableOptions
from mtl_search.tabular.splitting import SPLITS, TRAIN, assign_splits
from mtl_search.tabular.targets import Target, describe_target, fit_target, read_target

FEWEST_ROWS = 20
PREPROCESSING_FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class TableData:
    """The arrays have one entry for each row that is `used`, which is each row with a target."""

    options: TableOptions
    used: Mask
    splits: Codes
    features: list[Feature]
    inputs: Inputs
    targets: dict[str, Target]
    encoded_targets: dict[str, NDArray[Any]]
    fingerprint: str
    notes: tuple[str, ...]
    reader: ColumnReader
    columns: dict[str, Values]
    """The targets and the features as they were read."""

    def encoded(self, task: str, split: int) -> NDArray[Any]:
        values: NDArray[Any] = self.encoded_targets[task][self.splits == split]
        return values

    def preprocessing(self) -> dict[str, Any]:
        return {
            "format": PREPROCESSING_FORMAT,
            "options": json.loads(json.dumps(asdict(self.options))),
            "features": [asdict(feature) for feature in self.features],
            "targets": {task: asdict(target) for task, target in self.targets.items()},
            "fingerprint": self.fingerprint,
        }


def load_table(table: Table, options: TableOptions) -> TableData:
    return prepare(read_cells(table, options.targets, options), options)


def prepare(cells: Cells, options: TableOptions, *, choose_metrics: bool = False) -> TableData:
    """With `choose_metrics`, a target that has no metric in `options` gets the one that suits its classes."""
    target_columns, candidates = _assign_roles(cells, options)
    types = options.column_types(cells)
    _refuse_too_few_rows(cells, len(cells), "")

    def read_targets(reader: ColumnReader) -> dict[str, Values]:
        return {
            task: read_target(reader, name, options.targets[task], types.get(name))
            for task, name in target_columns.items()
        }

    reader = ColumnReader(cells, options)
    target_values = read_targets(reader)
    used = np.logical_or.reduce([has_value(values) for values in target_values.values()])
    notes = [
        f"Read {count(len(cells), 'row')} and {count(len(cells.columns), 'column')} "
        f"from {Path(cells.source).name} ({cells.description}).",
        *cells.notes,
    ]
    if not used.all():
        first = cells.place(int(used.argmin()))
        notes.append(f"Dropped {count(int((~used).sum()), 'row')} with no target, from {first}.")
        _refuse_too_few_rows(cells, int(used.sum()), " with a target")
        reader = ColumnReader(cells.keep(used), options)
        target_values = read_targets(reader)

    row_splits, how = assign_splits(reader, options.split)
    sizes = ", ".join(f"{(row_splits == split).sum():,} {name}" for split, name in enumerate(SPLITS))
    notes.append(f"Split {how}: {sizes}.")

    targets, encoded = {}, {}
    for task, name in target_columns.items():
        target, values = fit_target(reader.cells, name, target_values[task], row_splits)
        targets[task], encoded[task] = target, values
        notes.append(describe_target(task, target, values))
        if choose_metrics and task not in options.metrics:
            metric = suitable_metric(target, values, row_splits)
            options = replace(options, metrics={**options.metrics, task: metric})
        metric = options.metric(task)
        if obstacle := why_not_measurable(metric, target, values, row_splits):
            fix = "Add rows, change `split`, or choose another of the `metrics`."
            raise cells.error(name, f"{obstacle} {fix}")
        notes.extend(describe_metric(task, metric, target, values, row_splits))

    if options.ignore:
        notes.append(f"Ignored: {listed(options.ignore, 40)}.")
    features, feature_values = _fit_features(reader, candidates, options, row_splits == TRAIN, notes)
    content = [(task, target_values[task]) for task in sorted(target_values)]
    content += [(name_key(name), column) for name, column in feature_values.items()]
    return TableData(
        options=options,
        used=used,
        splits=row_splits,
        features=features,
        inputs=encode_inputs(features, feature_values.values(), len(row_splits)),
        targets=targets,
        encoded_targets=encoded,
        fingerprint=_fingerprint(content, row_splits),
        notes=tuple(notes),
        reader=reader,
        columns={name: target_values[task] for task, name in target_columns.items()} | feature_values,
    )


def splits(preprocessing: Mapping[str, Any], table: Table) -> "pd.Series[str]":
    """For each row of the searched table, "train", "val" or "test"; missing for a row with no target."""
    data = load_table(table, exported_options(preprocessing))
    if data.fingerprint != preprocessing["fingerprint"]:
        raise InputError(
            "The table differs from the one that the network was trained on, so its splits are not known. "
            "Pass the file that the study names, unchanged."
        )
    names = np.full(len(data.used), None, object)
    names[data.used] = np.array(SPLITS, object)[data.splits]
    return pd.Series(names, index=table.index if isinstance(table, pd.DataFrame) else None, name="split")


def exported_options(preprocessing: Mapping[str, Any]) -> TableOptions:
    if preprocessing.get("format") != PREPROCESSING_FORMAT or "options" not in preprocessing:
        raise InputError(
            'Expected the value under "preprocessing" in the JSON file that `mtl-search export` writes for a '
            "table. If this is that value, it comes from a newer mtl-search: upgrade."
        )
    # Exports that do not say were made when every file was read verbatim.
    return TableOptions.from_fields({"verbatim": True, **preprocessing["options"]})


def _assign_roles(cells: Cells, options: TableOptions) -> tuple[dict[str, str], list[str]]:
    """Each task's column, and the columns that may be features."""
    roles: dict[str, str] = {}

    def claim(name: str, role: str) -> str:
        column = cells.find(name, role)
        if column in roles:
            problem = f"the study names it under `{roles[column]}` and again under `{role}`. Remove one."
            raise cells.error(column, problem)
        roles[column] = role
        return column

    targets = {task: claim(task, "targets") for task in options.targets}
    for role, name in options.split.columns().items():
        claim(name, role)
    named = [claim(name, "features") for name in options.features or ()]
    for name in options.ignore:
        if not roles.get(cells.find(name, "ignore"), "").startswith(("split", "ignore")):
            claim(name, "ignore")
    return targets, named or [name for name in cells.columns if name not in roles]


def _refuse_too_few_rows(cells: Cells, rows: int, which: str) -> None:
    if rows < FEWEST_ROWS:
        raise InputError(
            f"{cells.source}: too few rows. Found {count(rows, 'row')}{which}; "
            f"training, validation and test need at least {FEWEST_ROWS} between them."
        )


def _fit_features(
    reader: ColumnReader, candidates: list[str], options: TableOptions, training: Mask, notes: list[str]
) -> tuple[list[Feature], dict[str, Values]]:
    """The features and their values, sorted by name so that the file's order of columns does not matter."""
    types = options.column_types(reader.cells)
    kept: list[tuple[Feature, Values]] = []
    dropped: dict[str, list[str]] = {}
    for name in candidates:
        asked_for = name in types or options.features is not None
        if not asked_for and reader.holds_dates(name):
            dropped.setdefault("dates; turn them into numbers to use them", []).append(name)
            continue
        values = reader.read(name, types.get(name))
        if not asked_for and (reason := why_not_a_feature(name, values, training)):
            dropped.setdefault(reason, []).append(name)
        elif feature := fit_feature(name, values, training):
            kept.append((feature, values))
        else:
            reason = "constant in training" if has_value(values).any() else "empty"
            dropped.setdefault(reason, []).append(name)

    for kind, title in (("number", "Numeric"), ("category", "Categorical")):
        if described := [describe_feature(*pair) for pair in kept if pair[0].type == kind]:
            notes.append(f"{title} features ({len(described):,}): {listed(described, 60)}.")
    coded = [each.column for each, _ in kept if each.type == "number" and each.column not in types]
    if coded := [name for name in coded if name in reader.cells.nominal]:
        notes.append(f"Nominal, but read as numbers: {listed(coded)}. `types` can make each a category.")
    reasons = [f"Dropped {listed(map(quoted, names), 40)}: {reason}." for reason, names in dropped.items()]
    if not kept:
        if options.ignore or options.features or not reasons:
            reasons.append("Add a column, or check `features` and `ignore`.")
        raise InputError(" ".join([f"{reader.cells.source}: no column is left to predict from.", *reasons]))
    notes.extend(reasons)
    kept.sort(key=lambda pair: name_key(pair[0].column))
    return [feature for feature, _ in kept], {feature.column: values for feature, values in kept}


def _fingerprint(columns: Iterable[tuple[str, Values]], row_splits: Codes) -> str:
    """A digest of the values as read. Means and scales stay out: their last bit depends on the machine."""
    digest = hashlib.sha256(row_splits.tobytes())
    for name, values in columns:
        labels = values.names if isinstance(values, Labels) else None
        digest.update(json.dumps([name, labels]).encode())
        digest.update((values.codes if isinstance(values, Labels) else values).tobytes())
    return digest.hexdigest()
