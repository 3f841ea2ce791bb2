"""Predictions for every row of a file, with what the user should know about them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mtl_search.core.errors import InputError
from mtl_search.core.words import count, listed, quoted
from mtl_search.problems.table.predictor import Predictor, has_features
from mtl_search.tabular.features import MOST_CATEGORIES, CategoryFeature, Feature, NumberFeature
from mtl_search.tabular.files.cells import Cells, Format, Mask, name_key
from mtl_search.tabular.files.columns import ColumnReader, Labels, Values
from mtl_search.tabular.files.layout import summary_label
from mtl_search.tabular.files.reading import is_unicode, read_cells
from mtl_search.tabular.files.writing import Predicted
from mtl_search.tabular.targets import Classification

_FAR = 10
"""Standard deviations of the training rows."""
_SHOWN = 3


def predict_file(
    predictor: Predictor, table: Path, stated: Mapping[str, Any], *, probabilities: bool
) -> Predicted:
    """`stated` has the fields of `Format` that the user gives for this file."""
    cells, written, rows, values = _read(predictor, table, stated)
    notes = [f"Read {count(len(cells), 'row')} from {table.name} ({cells.description}).", *cells.notes]
    if not rows.all():
        notes.append(f"No prediction for {_where(~rows, cells)}: empty, or a summary of the rows above.")
    notes.extend(_unlike_training(predictor.features, values, cells.keep(rows)))

    found: list[tuple[str, Any]] = []
    balanced, constant = [], []
    for task, outputs in predictor.outputs(values, int(rows.sum())).items():
        target = predictor.targets[task]
        found.append((f"{task}_predicted", target.decode(outputs)))
        if not isinstance(target, Classification):
            continue
        if probabilities:
            by_class = target.probabilities(outputs)
            found += [(f"{task}_probability_{label}", each) for label, each in by_class.items()]
            if predictor.options.metric(task) == "balanced_accuracy":
                balanced.append(task)
        elif len(outputs) >= 20 and np.ptp(outputs.argmax(axis=1)) == 0:
            constant.append(task)
    if balanced:
        notes.append(
            f"The probabilities of {listed(balanced, 5)} take the classes as equally common, as training did."
        )
    if constant:
        notes.append(
            f"Every row gets the same {listed(constant, 5)}. --probabilities shows how the rows differ."
        )

    taken = set(map(name_key, cells.columns))
    positions = pa.array(rows.cumsum() - 1, mask=~rows)
    columns, renamed = {}, []
    for wanted, column in found:
        name, copies = wanted, 1
        while name_key(name) in taken:
            copies += 1
            name = f"{wanted}_{copies}"
        if name != wanted:
            renamed.append(f"{quoted(wanted)} is taken, so the new column is {quoted(name)}")
        taken.add(name_key(name))
        columns[name] = pa.array(column).take(positions)
    if renamed:
        notes.append(f"The name {listed(renamed, _SHOWN)}.")
    return Predicted(cells, written, columns, notes)


def _read(
    predictor: Predictor, table: Path, stated: Mapping[str, Any]
) -> tuple[Cells, Format, Mask, list[Values]]:
    """The study says how its own table is written. A new file is read that way only if it fits."""
    study = predictor.options
    own = Format(**{each.name: getattr(study, each.name) for each in fields(Format)})
    if study.encoding is not None and is_unicode(table):
        own = replace(own, encoding=None)

    def read(way: Format) -> tuple[Cells, Format, Mask, list[Values]]:
        written = replace(way, **{"missing": study.missing, **stated})
        cells = read_cells(table, predictor.columns, written, whole=True)
        rows = _data_rows(cells, predictor.features)
        values = predictor.read(ColumnReader(cells.keep(rows), written))
        if not (filled := has_features(values)).all():
            rows[np.flatnonzero(rows)[~filled]] = False
            values = predictor.read(ColumnReader(cells.keep(rows), written))
        return cells, written, rows, values

    detected = Format(encoding=own.encoding)
    if own != detected:
        with suppress(InputError):
            return read(own)
    return read(detected)


def _data_rows(cells: Cells, features: list[Feature]) -> Mask:
    """All but empty ones, and a last one that begins with a word such as `Total` that is no known label."""
    rows = np.zeros(len(cells), np.bool_)
    for column in cells.columns.values():
        rows |= column.is_valid().to_numpy()
    if rows.any():
        label, first = summary_label(cells.keep(rows)), name_key(next(iter(cells.columns)))
        is_known = any(
            isinstance(each, CategoryFeature) and name_key(each.column) == first and label in each.labels
            for each in features
        )
        if label and not is_known:
            rows[np.flatnonzero(rows)[-1]] = False
    return rows


def _where(rows: Mask, cells: Cells) -> str:
    return f"{count(int(rows.sum()), 'row')}, from {cells.place(int(rows.argmax()))}"


def _unlike_training(features: list[Feature], columns: list[Values], cells: Cells) -> Iterator[str]:
    """One warning for each way in which new rows are unlike all that the network was trained on."""
    new_labels, new_gaps, far_values = [], [], []
    for feature, values in zip(features, columns, strict=True):
        name = quoted(feature.column)
        if isinstance(feature, CategoryFeature) and isinstance(values, Labels):
            unknown = values.positions_in(feature.labels, unknown=-1, missing=0) < 0
            if unknown.any() and len(feature.labels) < MOST_CATEGORIES:
                labels = listed(map(quoted, values.commonest(unknown)), _SHOWN)
                new_labels.append(f"{name} ({labels}) in {_where(unknown, cells)}")
        elif isinstance(feature, NumberFeature) and not isinstance(values, Labels):
            if (gaps := np.isnan(values)).any() and not feature.flagged:
                new_gaps.append(f"{name} in {_where(gaps, cells)}")
            far = np.abs(values - feature.mean) > _FAR * feature.scale
            if feature.low is not None and feature.high is not None:
                far &= (values < feature.low) | (values > feature.high)
            if far.any():
                far_values.append(f"{name} in {_where(far, cells)}, where it is {values[far][0]:g}")
    for found, what, remark in (
        (new_labels, "labels that training did not have", ""),
        (new_gaps, "gaps where training had none", " Training's mean stands in."),
        (
            far_values,
            f"values over {_FAR} standard deviations from the mean in training",
            " If one marks a missing value, give it with --missing.",
        ),
    ):
        if found:
            yield f"warning: {what}, in {count(len(found), 'column')}: {listed(found, _SHOWN, '; ')}.{remark}"
